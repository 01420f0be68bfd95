import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { ignoreEvents } from '../../../../src/common/events.ts';
import { MiB } from '../../../../src/common/sizes.ts';
import { folderBackend } from '../../../../src/vault/backends/folder.ts';
import { CHUNK_SIZE, PAGE_SIZE } from '../../../../src/vault/types.ts';
import { encodeOrderRecord, readingOrder } from '../../../../src/visit/memory/first-touched.ts';
import { Gathering } from '../../../../src/visit/memory/gathering.ts';
import { MemorySaver } from '../../../../src/visit/memory/memory-saver.ts';
import { namelessFile } from '../../../../src/visit/private-files.ts';
import { seeded } from '../../../support/random.ts';
import { scratchFolder } from '../../../support/scratch.ts';
import { testVault } from '../../../support/vault/vault.ts';

const SIZE = 24 * MiB;
const SUSPENDED = { kind: 'save', state: 'suspended', hardware: {} };

const numbers = (first, count) => Array.from({ length: count }, (_, nth) => first + nth);

test('gathered chunks take few reads, also after a further save, and the memory stays exact', async () => {
  const folder = folderBackend(scratchFolder());
  let reads = 0;
  const get = (key, range) => {
    reads++;
    return folder.get(key, range);
  };
  const { vault } = await testVault({ backend: { ...folder, get } });
  const draft = await vault.draft('vm');
  const random = seeded('gathering');
  const content = random.bytes(SIZE);
  // Chunks 7 and 8 are neighbours, and the chunk of zeros comes between them.
  const neededFirst = [7, 100, 8, ...numbers(4, 90).map((nth) => 4 * nth + 1)].toReversed();
  content.fill(0, 100 * CHUNK_SIZE, 101 * CHUNK_SIZE);
  await using file = await namelessFile(scratchFolder());
  await file.write(content, { position: 0 });
  const saver = new MemorySaver(file, SIZE, draft);

  async function readsAfterSave(options) {
    await saver.save(ignoreEvents, options);
    const memory = await vault.read(await draft.commit(SUSPENDED), 'memory');
    assert.ok((await memory.read(0, SIZE)).equals(content));
    reads = 0;
    await memory.readChunks(neededFirst, Buffer.alloc(neededFirst.length * CHUNK_SIZE));
    return reads;
  }

  assert.ok((await readsAfterSave()) > 80);
  assert.equal((await Array.fromAsync(saver.gather(neededFirst))).flat(), neededFirst);
  assert.ok((await readsAfterSave()) <= 3);

  for (let offset = 0; offset < SIZE; offset += CHUNK_SIZE) random.bytes(4 * PAGE_SIZE).copy(content, offset);
  await file.write(content, { position: 0 });
  assert.ok((await readsAfterSave({ order: neededFirst })) <= 10);
});

test('memory is gathered only when much of what the guest needed lies elsewhere', () => {
  const needed = numbers(0, 900);
  assert.equal(new Gathering([]).due(needed), needed);
  assert.equal(new Gathering(numbers(0, 500)).due(needed), needed);
  assert.equal(new Gathering(numbers(0, 700)).due(needed), []);
  assert.equal(new Gathering([]).due(numbers(0, 100)), []);
  assert.is(new Gathering([]).due(numbers(0, 9000)).length, (256 * MiB) / CHUNK_SIZE);
});

test('a gathering that is cut short goes on where it stopped, and replaces the earlier one only at its end', () => {
  const [earlier, needed] = [numbers(1000, 10), numbers(0, 300)];
  const gathering = new Gathering(earlier);
  gathering.noteStored(gathering.due(needed).slice(0, 64));
  assert.equal(gathering.gathered, [...needed.slice(0, 64), ...earlier]);
  assert.equal(gathering.due(needed), needed.slice(64));
  gathering.noteStored(needed.slice(64));
  assert.equal([gathering.gathered, gathering.due(needed)], [needed, []]);
});

test('a resume sweeps what was gathered, then reads what was touched, and every chunk with data once', async () => {
  const { vault } = await testVault();
  const draft = await vault.draft('vm');
  await draft.setBytes('memory', Buffer.alloc(8 * CHUNK_SIZE, 1).fill(0, 2 * CHUNK_SIZE, 3 * CHUNK_SIZE));
  const orderOf = async (record, isOnServer) => {
    await draft.setBytes('memory-order', record);
    const version = await draft.commit(SUSPENDED);
    const { sweep, rest } = await readingOrder(vault, version, await vault.read(version, 'memory'), isOnServer);
    return [sweep, rest].map((chunks) => chunks.join(' '));
  };
  const scattered = encodeOrderRecord({ firstTouched: [6, 5], gathered: [] });
  assert.equal(await orderOf(scattered), ['', '6 5 0 1 3 4 7']);
  assert.equal(await orderOf(scattered, true), ['6 5', '0 1 3 4 7']);
  assert.equal(await orderOf(encodeOrderRecord({ firstTouched: [6, 5], gathered: [5, 2, 99, 3] })), [
    '5 3',
    '6 0 1 4 7',
  ]);
  assert.equal(await orderOf(Buffer.from('not a record')), ['', '0 1 3 4 5 6 7']);
});

test.run();
