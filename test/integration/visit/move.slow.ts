// A running guest moves from the write log to borrowed space. A real QEMU runs the tiny guest.
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { recoverLog } from '../../../src/block/recover-log.ts';
import { MiB } from '../../../src/common/sizes.ts';
import { tool } from '../../../src/common/tools.ts';
import { folderBackend } from '../../../src/vault/backends/folder.ts';
import { openVaultWithKey } from '../../../src/vault/vault.ts';
import { rejectsWith } from '../../support/asserts.ts';
import { flakyDevice } from '../../support/block/flaky-device.ts';
import { assertAllNoiseIn, assertResumes, counterIn } from '../../support/guests/tiny-visit.ts';
import { storeTinyGuest, testVisit } from '../../support/guests/visit.ts';
import { seeded } from '../../support/random.ts';
import { scratchFolder } from '../../support/scratch.ts';
import { testVault } from '../../support/vault/vault.ts';

const NOISE = 6 * MiB;

async function startOnLog(vault, guest = {}) {
  const device = flakyDevice(Buffer.alloc(32 * MiB));
  const running = await testVisit(vault, await storeTinyGuest(vault, guest), { workspace: { kind: 'log', device } });
  await running.ticks(2);
  return Object.assign(running, { device });
}

/** Waits for a tick that began after this call, and returns it. */
async function laterTick(running) {
  const seen = (await running.ticks()).length;
  return (await running.ticks(seen + 2)).at(-1);
}

for (const preset of ['imported', 'linux']) {
  test(`a writing guest (${preset}) moves, leaves the log alone, and keeps what it wrote in both places`, async () => {
    const { vault } = await testVault();
    const borrowed = scratchFolder();
    await using running = await startOnLog(vault, { preset, noiseBytes: NOISE, noisePerTick: MiB });
    await running.visit.moveTo(borrowed);
    await running.event('moved');
    // The guest has no more use for the log, so it would stall if it still wrote there.
    running.device.onWrite = (offset, data) => (data.length > 16384 ? new Promise(() => {}) : undefined);
    await running.ticks(8);
    // The counter's newest value goes ahead of the older one in the log.
    await running.visit.trickle();
    await running.visit.pause();
    await running.visit.trickle();
    const saved = await running.visit.save();
    const last = (await running.ticks()).at(-1);
    await running.visit.close();

    assert.ok((await counterIn(vault, saved)) >= last.disk);
    await assertAllNoiseIn(vault, saved, NOISE);
    assert.is(await recoverLog(vault, running.device), undefined);
    assert.is((await vault.versions()).length, 2);
    assert.equal(await readdir(borrowed), []);
    assert.equal(running.named('warning'), []);
    await assertResumes(vault, saved, last);
  });
}

test('a power cut at each stage of the move keeps what the log or the last checkpoint had', async () => {
  const { vault, folder } = await testVault();
  await using running = await startOnLog(vault);
  const random = seeded(16);
  /** The counter that a copy of the stick, taken now, comes back with. */
  async function counterAfterPowerCut() {
    const log = flakyDevice(running.device.afterPowerCut(random));
    const copy = join(scratchFolder(), 'vault');
    await tool`cp -r ${folder} ${copy} && rm -rf ${copy}/locks`;
    const reopened = await openVaultWithKey(folderBackend(copy), vault.masterKey);
    await recoverLog(reopened, log);
    return counterIn(reopened, await reopened.resolve('tiny')).finally(() => reopened.close());
  }

  const beforeMove = await laterTick(running);
  const moving = running.visit.moveTo(scratchFolder());
  assert.ok((await counterAfterPowerCut()) >= beforeMove.disk, 'during the move');
  await moving;
  const afterMove = await laterTick(running);
  assert.ok((await counterAfterPowerCut()) >= beforeMove.disk, 'after the move');
  await running.visit.checkpoint();
  assert.ok((await counterAfterPowerCut()) >= afterMove.disk, 'after the first checkpoint');
  const afterCheckpoint = await laterTick(running);
  await running.visit.checkpoint();
  assert.ok((await counterAfterPowerCut()) >= afterCheckpoint.disk, 'after the second');
});

test('QEMU dying after the move loses nothing that the guest had flushed', async () => {
  const { vault } = await testVault();
  await using running = await startOnLog(vault, { noiseBytes: MiB });
  await running.visit.moveTo(scratchFolder());
  const flushed = await laterTick(running);
  process.kill(running.named('running')[0].pid, 'SIGKILL');
  await running.visit.ended;
  const saved = await running.visit.save();
  assert.is(saved.kind, 'recovered');
  assert.ok((await counterIn(vault, saved)) >= flushed.disk);
  await assertAllNoiseIn(vault, saved, MiB);
});

test('a move that fails leaves the guest on the log', async () => {
  const { vault } = await testVault();
  await using running = await startOnLog(vault);
  await rejectsWith(running.visit.moveTo(join(scratchFolder(), 'absent')), 'workspace-failed');
  const last = await laterTick(running);
  await assertResumes(vault, await running.visit.save(), last);
});

test.run();
