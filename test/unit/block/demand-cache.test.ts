import { readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { Pace } from '../../../src/block/cache/pace.ts';
import { openDemandCache } from '../../../src/block/demand-cache.ts';
import { decodeWorkingSet, encodeWorkingSet } from '../../../src/block/working-set.ts';
import { SojournError } from '../../../src/common/errors.ts';
import { splitRanges, totalLength } from '../../../src/common/ranges.ts';
import { GiB, MiB } from '../../../src/common/sizes.ts';
import { CHUNK_SIZE } from '../../../src/vault/types.ts';
import { rejectsWith } from '../../support/asserts.ts';
import { seeded } from '../../support/random.ts';
import { scratchFolder } from '../../support/scratch.ts';

const random = seeded('cache');
// Larger than the RAM in front of a cache file, and not a whole number of chunks.
const content = random.bytes(20 * MiB + 512);
const chunks = (first, count = 1) => ({ offset: first * CHUNK_SIZE, length: count * CHUNK_SIZE });
const newFile = () => join(scratchFolder(), 'cache');

/** A part that notes what is fetched. Its packs hold the disk back to front. */
function watchedPart(bytes = content) {
  const whole = { offset: 0, length: bytes.length };
  const part = {
    size: bytes.length,
    fetched: [],
    beforeRead: async () => {},
    async read(offset, length) {
      await part.beforeRead(offset, length);
      part.fetched.push({ offset, length });
      // As from the vault, the reader gets a buffer of its own, which it may free.
      return Buffer.from(new Uint8Array(bytes.subarray(offset, offset + length)).buffer);
    },
    dataRanges: async () => [whole],
    async *batchesInPackOrder() {
      for (const range of [...splitRanges([whole], MiB)].reverse()) yield [range];
    },
  };
  return part;
}

async function expectContent(cache, bytes = content) {
  for (const { offset, length } of splitRanges([{ offset: 0, length: bytes.length }], 300_000)) {
    assert.ok((await cache.read(offset, length)).equals(bytes.subarray(offset, offset + length)), `at ${offset}`);
  }
}

for (const [kind, place] of Object.entries({
  RAM: {},
  'a file': { file: newFile() },
  'a sealed file': { file: newFile(), encrypt: true },
})) {
  test(`in ${kind}: the working set comes first, then pack order, and nothing is fetched twice`, async () => {
    const part = watchedPart();
    const cache = await openDemandCache(part, { maxBytes: GiB, ...place });
    await Promise.all([cache.read(5, 10), cache.read(5000, 10)]);
    await cache.fill({ workingSet: [chunks(70), chunks(9), chunks(9999)], everything: true });
    assert.equal(part.fetched.slice(0, 4), [chunks(0), chunks(70), chunks(9), { offset: 20 * MiB, length: 512 }]);
    await expectContent(cache);
    assert.is(totalLength(part.fetched), content.length);
    if (place.file) assert.is(readFileSync(place.file).includes(content.subarray(MiB, MiB + 32)), !place.encrypt);
    await cache.close();
  });
}

test('a cache smaller than the disk keeps to its budget, and leaves room for what the guest asks for', async () => {
  const [part, file] = [watchedPart(), newFile()];
  const cache = await openDemandCache(part, { maxBytes: 4 * MiB, file });
  await cache.fill({ everything: true });
  assert.is(totalLength(part.fetched), 3 * MiB + 512);
  await expectContent(cache);
  await cache.close();
  assert.ok(statSync(file).blocks * 512 < 4.1 * MiB);

  const inRam = await openDemandCache(part, { maxBytes: MiB });
  await expectContent(inRam);
  part.fetched = [];
  await inRam.read(18 * MiB, 1);
  assert.equal(part.fetched, [chunks(18 * 16)]);
});

test('a cache file that is absent, cut short or changed never fails a read', async () => {
  const cases = [
    [{ file: join(newFile(), 'no such folder') }, () => {}],
    [{ file: newFile() }, (file) => truncateSync(file, MiB)],
    [{ file: newFile(), encrypt: true }, (file) => writeFileSync(file, content, { flag: 'r+' })],
  ];
  for (const [place, harm] of cases) {
    const events = [];
    const cache = await openDemandCache(watchedPart(), {
      maxBytes: GiB,
      ...place,
      emit: ({ event }) => events.push(event),
    });
    await cache.fill({ everything: true });
    harm(place.file);
    await expectContent(cache);
    assert.equal(events, ['cache-stopped']);
    await cache.close();
  }
});

test('overlapping scattered reads get the right bytes, which stay right once the chunks are in the file', async () => {
  for (const place of [{}, { encrypt: true }, { maxBytes: MiB }]) {
    const part = watchedPart();
    part.beforeRead = () => random.chance(0.3) && sleep(random.int(0, 3));
    const cache = await openDemandCache(part, { maxBytes: GiB, file: newFile(), ...place });
    const results = [];
    const reader = async () => {
      for (let count = 0; count < 60; count++) {
        const offset = random.int(0, 8 * MiB);
        results.push([offset, await cache.read(offset, random.int(1, CHUNK_SIZE + 4096))]);
      }
    };
    await Promise.all(Array.from({ length: 8 }, reader));
    await cache.fill({ everything: true });
    await sleep(1);
    for (const [offset, data] of results)
      assert.ok(data.length > 0 && data.equals(content.subarray(offset, offset + data.length)));
    await cache.close();
  }
});

test('the fill waits while the guest does', async () => {
  const [part, gate] = [watchedPart(), Promise.withResolvers()];
  part.beforeRead = (offset) => offset === 0 && gate.promise;
  const cache = await openDemandCache(part, { maxBytes: GiB });
  const [reading, filling] = [cache.read(0, 1), sleep(1).then(() => cache.fill({ everything: true }))];
  await sleep(80);
  assert.equal(part.fetched, []);
  gate.resolve();
  await Promise.all([reading, filling]);
  assert.is(totalLength(part.fetched), content.length);
});

test('read-ahead follows sequential reads only, and adds at most half', async () => {
  for (const count of [1, 2, 5, 40]) {
    const part = watchedPart();
    const cache = await openDemandCache(part, { maxBytes: GiB });
    for (let at = 0; at < count * CHUNK_SIZE; at += 16_384) await cache.read(at, 16_384);
    await cache.read(200 * CHUNK_SIZE, 1);
    const ahead = totalLength(part.fetched) / CHUNK_SIZE - count - 1;
    assert.ok(ahead <= count / 2 && (count < 40 || ahead > 0), `${ahead} chunks after ${count}`);
  }
});

test('read-ahead keeps to its limit, however fast the source is', async () => {
  const part = watchedPart();
  const cache = await openDemandCache(part, { maxBytes: GiB, maxAheadBytes: 4 * CHUNK_SIZE });
  for (let at = 0; at < 12 * MiB; at += CHUNK_SIZE) await cache.read(at, CHUNK_SIZE);
  const ahead = totalLength(part.fetched) - 12 * MiB;
  assert.ok(ahead > 0 && ahead <= 4 * CHUNK_SIZE, `${ahead} bytes ahead`);
});

test('nothing is fetched ahead at 384 kbit/s, and much on a fast stick', () => {
  const pace = new Pace();
  const settleAt = (bytesPerSecond) => {
    for (let count = 0; count < 12; count++)
      pace.measured(pace.chunks || 1, ((pace.chunks || 1) * CHUNK_SIZE * 1000) / bytesPerSecond);
    return pace.chunks;
  };
  assert.equal([settleAt(48e3), settleAt(150e6), settleAt(1.25e6), settleAt(48e3)], [0, 64, 3, 0]);
});

test('a read waits for an absent vault until the cache is closed; damage fails only reads that need it', async () => {
  const [part, events] = [watchedPart(), []];
  const cache = await openDemandCache(part, { maxBytes: GiB, emit: ({ event }) => events.push(event) });
  const fail = (code) => Promise.reject(new SojournError(code, 'It failed.', ''));
  let failures = 2;
  part.beforeRead = () => failures-- > 0 && fail('unreachable');
  assert.equal(await cache.read(0, 8), content.subarray(0, 8));
  assert.equal(events, ['unreachable', 'reachable']);

  part.beforeRead = (offset, length) => offset + length > 11 * CHUNK_SIZE && fail('damaged');
  const [, beside] = await Promise.all([
    rejectsWith(cache.read(10 * CHUNK_SIZE, 2 * CHUNK_SIZE), 'damaged'),
    cache.read(10 * CHUNK_SIZE, 8),
  ]);
  assert.equal(beside, content.subarray(10 * CHUNK_SIZE, 10 * CHUNK_SIZE + 8));

  part.beforeRead = () => fail('unreachable');
  const waiting = cache.read(MiB, 8).catch(() => 'failed');
  await sleep(10).then(cache.close);
  assert.is(await waiting, 'failed');
});

test('after a rebase no old chunk is served, not even one that was on its way', async () => {
  const newer = Buffer.from(content)
    .fill(7, 100, 200)
    .fill(0, 19 * MiB, 20 * MiB);
  const [part, gate] = [watchedPart(), Promise.withResolvers()];
  const cache = await openDemandCache(part, { maxBytes: GiB, file: newFile() });
  await cache.fill({ workingSet: [chunks(1, 320)], everything: false });
  part.beforeRead = () => gate.promise;
  const reading = cache.read(0, 1);
  await sleep(1);
  cache.rebase(watchedPart(newer), [chunks(19 * 16, 16), { offset: 100, length: 100 }]);
  gate.resolve();
  await reading;
  await expectContent(cache, newer);
  await cache.close();
});

test('the working set holds only what the guest read, in order, and survives encoding', async () => {
  const cache = await openDemandCache(watchedPart(), { maxBytes: GiB });
  await cache.fill({ workingSet: [chunks(50)], everything: false });
  for (const index of [9, 10, 11, 2, 9]) await cache.read(index * CHUNK_SIZE + 5, 10);
  assert.equal(decodeWorkingSet(encodeWorkingSet({ disk0: cache.workingSet() })), { disk0: [chunks(9, 3), chunks(2)] });
  assert.equal(cache.readRanges(), [chunks(2), chunks(9, 3)]);
  for (const text of ['', '[', '{"disk0":[[-1,2]]}', '{"disk0":7}'])
    assert.equal(decodeWorkingSet(Buffer.from(text)), {});
});

test('a paused fill fetches nothing, holds up no read, and goes on afterwards', async () => {
  const part = watchedPart();
  const cache = await openDemandCache(part, { maxBytes: GiB, file: newFile() });
  let paused = true;
  const filling = cache.fill({ everything: true, isPaused: () => paused });
  await cache.read(0, 1);
  await sleep(200);
  assert.equal(part.fetched, [chunks(0)]);
  paused = false;
  await filling;
  assert.is(totalLength(part.fetched), content.length);
  await cache.close();
});

test.run();
