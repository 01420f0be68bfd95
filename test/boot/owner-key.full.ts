// PCs laid out as Windows 11 and Ubuntu install, which lend once their owner has typed a key.
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { MiB } from '../../src/common/sizes.ts';
import { PASSPHRASE } from '../support/cli.ts';
import { encryptWithBitLocker } from '../support/host/bitlocker.ts';
import { blankImage, makeDisk } from '../support/host/images.ts';
import { watchDisks } from '../support/host/judge.ts';
import { encryptWithLuks } from '../support/host/luks.ts';
import { makeVolumeGroup } from '../support/host/stacks.ts';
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

const stick = await stickWithTinyGuest();

/** A partition in which the judge allows no change at all, not even in free blocks. */
const untouchable = (image, type) => ({ image: { ...image, holds: [] }, type });
const efiPartition = async () => untouchable(await makeVolume('vfat', { options: ['-F', 16] }), 'U');

/** Boots the PC, and opens the owner's dialog while the VM runs from the stick. */
async function bootToOwnersDialog(disk, settings = '') {
  const pc = await startPc({
    sticks: [stick],
    disks: [disk],
    passphrase: PASSPHRASE,
    settings: `start: tiny\nemulate: true\nmin-size: 64M\n${settings}`,
  });
  assert.is((await pc.waitFor('borrowed')).bytes, 0);
  await waitForTicks(pc);
  await pc.press('ctrl+alt+s');
  await waitForScreen(pc, 'menu');
  await pc.press('p');
  await waitForScreen(pc, 'findings');
  await pc.press('u');
  await waitForScreen(pc, 'owner-key');
  return pc;
}

/** Says yes, lets the VM run on the borrowed space, and ends the visit. Returns the verdicts. */
async function lendAndLeave(pc, watch, secrets) {
  const { reasons } = await pc.waitFor('verdicts');
  await waitForScreen(pc, 'this-pc');
  await photograph(pc, 'unlocked');
  // Enter takes the first answer, yes, on any layout.
  await pc.press('ret');
  await pc.waitFor('moved');
  assert.ok((await pc.waitFor('borrowed')).bytes >= 64 * MiB);
  await waitForTicks(pc);
  await suspendByPowerButton(pc);
  assert.is(pc.events().find(({ event }) => event === 'receipt').unchanged, true);
  assert.ok((await watch.assertUnharmed())[0] > 0);
  await assertDiskSaved(pc, stick);
  assert.not(secrets.some((secret) => pc.log().includes(secret)));
  assert.equal(await textsIn(stick, secrets), []);
  return reasons;
}

test('Windows 11: EFI, reserved, BitLocker and recovery', async () => {
  const windows = await encryptWithBitLocker(await makeVolume('ntfs', { size: 128 * MiB, seed: 1 }));
  const disk = await makeDisk([
    await efiPartition(),
    untouchable(blankImage(16 * MiB), 'E3C9E316-0B5C-4DB8-817D-F92DF00215AE'),
    windows,
    untouchable(await makeVolume('ntfs'), 'DE94BBA4-06D1-4D40-A16A-BFD50179D6AC'),
  ]);
  const watch = await watchDisks([disk]);
  const pc = await bootToOwnersDialog({ ...disk, bus: 'nvme' });
  await pc.type(windows.recoveryKey);
  await photograph(pc, 'owner-key');
  await pc.press('ret');
  const reasons = await lendAndLeave(pc, watch, [windows.recoveryKey]);
  const system = (type) => `${type}: system-partition`;
  assert.equal(reasons, [system('vfat'), system('unknown'), 'ntfs: lends', system('ntfs')]);
});

test('Ubuntu: EFI, /boot, and LVM with ext4 and swap inside LUKS, on a German keyboard', async () => {
  const root = await makeVolume('ext4', { size: 128 * MiB, options: ['-b', 4096], seed: 2 });
  const [pv] = makeVolumeGroup({ root, swap: await makeVolume('swap') });
  const format = ['--pbkdf', 'argon2id', '--pbkdf-force-iterations', 4, '--pbkdf-memory', 16384];
  const luks = await encryptWithLuks(pv, { passphrase: 'zwölf Zäune', sectorSize: 4096, format });
  const disk = await makeDisk([await efiPartition(), await makeVolume('ext4', { seed: 3 }), luks]);
  const watch = await watchDisks([disk]);
  const pc = await bootToOwnersDialog(disk, 'keyboard: de\n');
  await pc.type('wrong\n');
  await waitForScreen(pc, 'owner-key-again');
  // The keys that bear the passphrase on a German keyboard.
  await pc.type("yw;lf Y'une\n");
  const reasons = await lendAndLeave(pc, watch, ['zwölf Zäune']);
  assert.equal(reasons, ['vfat: system-partition', 'ext4: lends', 'ext4: lends', 'swap: lends']);
});

test.run();
