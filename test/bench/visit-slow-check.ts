// What a slow host check adds to the time from the passphrase to a running VM, on the real image.
import { MiB } from '../../src/common/sizes.ts';
import { PASSPHRASE } from '../support/cli.ts';
import { makeDisk } from '../support/host/images.ts';
import { makeVolume } from '../support/host/volumes.ts';
import { eventually } from '../support/patience.ts';
import { stickWithTinyGuest } from '../support/pc/journeys.ts';
import { startPc } from '../support/pc/pc.ts';
import { secondsOf } from './report.ts';

/** With one request a second, checking the disk takes well over two minutes. */
const REQUESTS_PER_SECOND = 1;

async function secondsToRunning(disks) {
  const settings = 'start: tiny\nmin-size: 64M\n';
  const pc = await startPc({ sticks: [await stickWithTinyGuest()], disks, settings, cpus: 2 });
  if (disks.length > 0) {
    await pc.waitFor('checking');
    await pc.limitFirstDisk(REQUESTS_PER_SECOND);
  }
  await eventually(() => pc.events().some(({ name }) => name === 'passphrase'));
  await pc.type(PASSPHRASE);
  // People take longer to type than the stick takes to load itself into RAM.
  await pc.pastOrNext('system-in-ram');
  const seconds = await secondsOf(async () => {
    await pc.press('ret');
    await pc.waitFor('running');
  });
  const isChecked = pc.events().some(({ event }) => event === 'scanned');
  await pc.kill();
  if (disks.length > 0 && isChecked) throw new Error('The check ended before the VM ran, so it was not slow.');
  return seconds;
}

export async function addSlowCheckFigure(report) {
  const withoutCheck = await secondsToRunning([]);
  const disk = await makeDisk([await makeVolume('ext4', { size: 256 * MiB, seed: 1 })]);
  const withCheck = await secondsToRunning([disk]);
  report.add('Unlock to running, added by a slow host check', withCheck - withoutCheck, {
    unit: 's',
    atMost: 1,
    detail: `${withCheck.toFixed(2)} s against ${withoutCheck.toFixed(2)} s`,
  });
}
