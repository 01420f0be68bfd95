import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { sojournOk } from '../support/cli.ts';
import { makeDisk } from '../support/host/images.ts';
import { bitLockerLike } from '../support/host/volumes.ts';
import {
  assertDiskSaved,
  eventOf,
  photograph,
  sha256Of,
  startVisit,
  stickWithTinyGuest,
  suspendByPowerButton,
  ticksOf,
  waitForTicks,
} from '../support/pc/journeys.ts';

let stick, otherStick, otherHash, disk, diskHash, pc;

test('on a PC with only an unusable disk, a power cut loses no flushed write', async () => {
  stick = await stickWithTinyGuest();
  disk = await makeDisk([bitLockerLike()]);
  diskHash = await sha256Of(disk.path);
  const cut = await startVisit(stick, { disks: [disk] });
  assert.is((await cut.waitFor('borrowed')).bytes, 0);
  await waitForTicks(cut, 5);
  await cut.kill();

  // The second stick has the same passphrase and a VM of the same name, so only its identity tells it apart.
  otherStick = await stickWithTinyGuest();
  otherHash = await sha256Of(otherStick);
  pc = await startVisit(stick, { disks: [disk], sticks: [stick, otherStick] });
  await pc.waitFor('recovered');
  await waitForTicks(pc);
  assert.is(eventOf(pc, 'running').resumed, false);
  assert.ok(ticksOf(pc)[0].disk > ticksOf(cut).at(-1).disk);
});

test('a stick that is pulled is asked for, found again beside another one, and gets the save', async () => {
  await pc.pastOrNext('system-in-ram');
  await pc.unplug(0);
  await pc.waitFor('stick-missing');
  await photograph(pc, 'stick-missing');
  await pc.unplug(1);
  await pc.plug(1);
  await pc.plug(0);
  await pc.waitFor('stick-back');
  await waitForTicks(pc);
  await suspendByPowerButton(pc);

  const counts = ticksOf(pc).map((tick) => tick.disk);
  assert.equal(
    counts,
    counts.map((_, index) => counts[0] + index),
  );
  await assertDiskSaved(pc, stick);
  await sojournOk(['check', '--vault', stick]);
});

test('neither the second stick nor the host disk has changed', async () => {
  assert.is(await sha256Of(otherStick), otherHash);
  assert.is(await sha256Of(disk.path), diskHash);
});

test.run();
