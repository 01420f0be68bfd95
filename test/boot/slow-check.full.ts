// A PC whose disk is so slow that its check outlasts the start of the VM.
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { MiB } from '../../src/common/sizes.ts';
import { PASSPHRASE } from '../support/cli.ts';
import { DISK_MARKER, MEMORY_MARKER } from '../support/guests/tiny-guest.ts';
import { makeDisk } from '../support/host/images.ts';
import { watchDisks } from '../support/host/judge.ts';
import { makeVolume } from '../support/host/volumes.ts';
import {
  assertDiskSaved,
  photograph,
  stickWithTinyGuest,
  suspendByPowerButton,
  textsIn,
  waitForScreen,
  waitForTicks,
} from '../support/pc/journeys.ts';
import { startPc } from '../support/pc/pc.ts';

test('the VM runs before the check ends, and moves to the host only after the owner has said yes', async () => {
  const stick = await stickWithTinyGuest();
  const disk = await makeDisk([await makeVolume('ext4', { size: 256 * MiB, seed: 1 })]);
  const watch = await watchDisks([disk]);
  const settings = 'start: tiny\nmin-size: 64M\n';
  const pc = await startPc({ sticks: [stick], disks: [disk], passphrase: PASSPHRASE, settings });
  await pc.waitFor('checking');
  await pc.limitFirstDisk(1);
  await pc.waitFor('running');
  await waitForTicks(pc);
  assert.not(pc.events().some(({ event }) => event === 'scanned'));

  await pc.limitFirstDisk(0);
  await waitForScreen(pc, 'check-done');
  await photograph(pc, 'check-done');
  await waitForTicks(pc);
  await pc.press('y', 'down', 'f8');
  await waitForScreen(pc, 'this-pc');
  await waitForTicks(pc);
  assert.equal(await watch.assertUnharmed(), [0]);

  await pc.press('y');
  await pc.waitFor('moved');
  assert.ok((await pc.waitFor('borrowed')).bytes > 0);
  await waitForTicks(pc);
  await suspendByPowerButton(pc);
  assert.ok((await watch.assertUnharmed())[0] > 0);
  assert.equal(await textsIn(disk.path, [DISK_MARKER, MEMORY_MARKER]), []);
  assert.not(pc.events().some(({ event }) => event === 'teardown-incomplete' || event === 'fault'));
  await assertDiskSaved(pc, stick);
});

test.run();
