// A laptop's Wi-Fi, sound, USB ports and battery, and an installation from an ISO, all led from the stick's screens.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { GiB } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { PASSPHRASE, PROJECT, sojournOk } from '../support/cli.ts';
import { assembleBootSector } from '../support/guests/boot-sector.ts';
import { makeVolume } from '../support/host/volumes.ts';
import { freshStick, imageWithFiles } from '../support/stick/image.ts';
import { photograph, waitForScreen } from '../support/pc/journeys.ts';
import { startPc } from '../support/pc/pc.ts';
import { scratchFolder } from '../support/scratch.ts';

const WIFI_PASSWORD = 'tea and cake';
const SOUND_CARD = ['-audiodev', 'none,id=speaker', '-device', 'intel-hda', '-device', 'hda-output,audiodev=speaker'];
const GREETER = `.code16
  mov $0x3f8, %dx; mov $text, %si
  next: lodsb; out %al, %dx; cmp $10, %al; jne next
  idle: hlt; jmp idle
  text: .ascii "booted from the ISO\\n"
  .org 2048
`;

async function driveWithIso() {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'files'));
  writeFileSync(join(folder, 'files/boot'), await assembleBootSector(GREETER));
  await tool({ cwd: folder })`xorriso -as mkisofs -b boot -no-emul-boot -boot-load-size 4 -o fresh.iso files`;
  const drive = await makeVolume('vfat');
  await tool`mcopy -i ${drive.path} ${join(folder, 'fresh.iso')} ::`;
  return drive.path;
}

/** The parts start with zram, which the system loads just before it looks for network cards. */
function laptopImage() {
  const hook = join(scratchFolder(), 'laptop.conf');
  writeFileSync(hook, 'install zram /usr/sbin/modprobe --ignore-install zram; /usr/lib/laptop-parts\n');
  return imageWithFiles({
    '/etc/modprobe.d/laptop.conf': hook,
    '/usr/lib/laptop-parts': join(PROJECT, 'test/support/pc/laptop-parts'),
  });
}

let pc, stick;

const boot = (...drives) =>
  startPc({
    sticks: [stick, ...drives],
    passphrase: PASSPHRASE,
    settings: 'borrow: never',
    extra: SOUND_CARD,
  });

async function answer(screen, ...keys) {
  await waitForScreen(pc, screen);
  await pc.press(...keys);
}

async function retype(screen, text) {
  await answer(screen, ...Array(8).fill('backspace'));
  await pc.type(`${text}\n`);
}

async function joinWifi(password) {
  await answer('vms', 'w');
  await answer('submenu', 'ret');
  await waitForScreen(pc, 'wifi');
  await photograph(pc, 'wifi');
  await pc.press('ret');
  await waitForScreen(pc, 'wifi-password');
  await pc.type(`${password}\n`);
}

test('a wrong Wi-Fi password is refused, and the right one brings the PC online', async () => {
  stick = await freshStick({ size: 4 * GiB, image: laptopImage() });
  pc = await boot(await driveWithIso());
  await joinWifi('coffee and cake');
  assert.match((await pc.waitFor('failed')).message, 'Could not join Café 1');
  assert.not.match(pc.log(), 'laptop-online');
  await answer('failure', 'ret');
  await joinWifi(WIFI_PASSWORD);
  await waitForScreen(pc, 'vms');
  await pc.pastOrNext('laptop-online');
});

test('a new VM boots from an ISO on a second drive, and has the sound card', async () => {
  await pc.press('a');
  await answer('submenu', 'down', 'ret');
  for (const screen of ['drive', 'file', 'vm-name']) await answer(screen, 'ret');
  await answer('preset', 'down', 'down', 'ret');
  await retype('vm-size', '32M');
  await retype('vm-size', '1G');
  await pc.waitFor(({ event, line }) => event === 'guest-output' && line.includes('booted from the ISO'));
  await pc.pastOrNext('sound-card-open');
});

test('a USB device is handed to the VM, and a low battery then suspends and saves it', async () => {
  await pc.qmp.execute('device_add', { driver: 'usb-wacom-tablet' });
  while (!pc.events().some(({ name }) => name === 'running')) await pc.waitFor('screen');
  await pc.press('ctrl+alt+s');
  await answer('menu', 'u');
  await waitForScreen(pc, 'usb');
  await photograph(pc, 'usb-devices');
  await pc.press('ret');
  await pc.waitFor('usb-attached');
  assert.is((await pc.waitFor('leaving')).cause, 'low-battery');
  assert.is((await pc.waitFor('saved')).state, 'suspended');
  await pc.poweredOff();
  assert.match(await sojournOk(['ls', '--vault', stick]), /fresh.*suspended/);
});

test('the next boot joins that network unasked, and resumes the VM without its ISO and its USB device', async () => {
  pc = await boot();
  await answer('vms', 'ret');
  assert.is((await pc.waitFor('running')).resumed, true);
  await pc.pastOrNext('laptop-online');
  await pc.kill();
});

test.run();
