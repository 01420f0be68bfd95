// The ready desktop as a newcomer meets it: its first boot in a window.
import { writeFile } from 'node:fs/promises';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { PARTITION_START } from '../../build/bios-disk.ts';
import { desktopDisk } from '../../build/desktop/disk.ts';
import { tool } from '../../src/common/tools.ts';
import { GiB } from '../../src/common/sizes.ts';
import { PROJECT } from '../support/cli.ts';
import {
  PASSWORD,
  USER,
  createDesktop,
  logIn,
  screenSize,
  serialConsole,
  waitInGuest,
} from '../support/guests/desktop.ts';
import { testVisit } from '../support/guests/visit.ts';
import { eventually } from '../support/patience.ts';
import { readPicture } from '../support/pc/picture.ts';
import { startXServer } from '../support/pc/x-server.ts';
import { testBuild } from '../support/stick/image.ts';
import { testVault } from '../support/vault/vault.ts';

const { vault, folder } = await testVault();
const x = await startXServer(1600, 1000);
test.after(() => x[Symbol.dispose]());

async function runInWindow() {
  return testVisit(vault, await vault.resolve('desktop'), { display: { kind: 'window', env: x.env } });
}

async function keepPicture(name) {
  mkdirSync(join(PROJECT, 'out/screens'), { recursive: true });
  await writeFile(join(PROJECT, `out/screens/${name}.ppm`), await x.screenshot());
}

/** Shares of the screen. */
const SMALLEST_DIALOG = 0.01;
const ONE_ROW = 0.003;
const DRAWING_MS = 700;

const isDialogGrey = (...levels) => levels.every((level) => Math.abs(level - 0xaa) < 8);
const greyShare = async () => readPicture(await x.screenshot()).shareOf(isDialogGrey);
let lastDialog = 0;

/** Each dialog has another size than the one before it, and so another share of the screen is grey. */
async function showsNewDialog() {
  const share = await greyShare();
  if (share < SMALLEST_DIALOG || Math.abs(share - lastDialog) < ONE_ROW) return false;
  await sleep(DRAWING_MS);
  return Math.abs((await greyShare()) - share) < ONE_ROW / 3;
}

async function answerDialog(name, text) {
  await eventually(
    () => sleep(DRAWING_MS).then(showsNewDialog),
    () => `the dialog "${name}"`,
  );
  await x.xdotool('mousemove', '300', '300', 'type', '--delay', '150', text);
  await keepPicture(`first-boot-${name}`);
  lastDialog = await greyShare();
  await x.xdotool('key', 'Return');
}

async function waitForSize(run, width, height) {
  let size;
  const hasSize = async () => {
    await sleep(1000);
    size = await screenSize(run);
    return size.width === width && size.height === height;
  };
  await eventually(hasSize, () => `${width}×${height}; the desktop is ${JSON.stringify(size)}`, { seconds: 60 });
}

/** The keys of a US keyboard that give this text in the German layout. */
const onGermanKeyboard = (text) => text.replace(/[yz-]/g, (character) => ({ y: 'z', z: 'y', '-': '/' })[character]);

test('the disk holds no account, identity or key', async () => {
  const disk = await desktopDisk(await testBuild(), 64 * GiB);
  const debugfs = (request) => tool`debugfs -R ${request} ${`${disk}?offset=${PARTITION_START}`}`.text();
  assert.match(await debugfs('stat /etc/machine-id'), /Size: 0\n/);
  assert.match(await debugfs('stat /var/lib/systemd/random-seed'), 'not found');
  assert.not.match(await debugfs('ls /etc/ssl/private'), '.key');
  const shadow = await debugfs('cat /etc/shadow');
  assert.match(shadow, /^root:[*!]/m);
  assert.not.match(shadow, /^[\w-]+:[^*! ]/m);
});

test('the agent runs while the first boot waits for its answers', async () => {
  await createDesktop(folder, 'desktop');
  {
    await using terminal = serialConsole(folder, 'desktop');
    await terminal.expect('Which keyboard');
    await terminal.suspend();
  }
  await using run = await runInWindow();
  await run.event('clock-set');
  await run.visit.save();
});

test('on the screen, it takes a layout at once, and asks again after a mistyped password', async () => {
  {
    await using run = await runInWindow();
    // Each G moves to the next layout that begins with it: Georgian, then German.
    await answerDialog('keyboard', 'GG');
    await answerDialog('name', USER);
    await answerDialog('password', 'one');
    await answerDialog('password-again', 'another');
    await answerDialog('passwords-differ', onGermanKeyboard(PASSWORD));
    await answerDialog('password-again', onGermanKeyboard(PASSWORD));
    await run.until(() => run.output().includes('Debian GNU/Linux 13'));
    await run.visit.save();
  }
  await using terminal = serialConsole(folder, 'desktop');
  await terminal.answer('has resumed', '');
  await logIn(terminal);
  await terminal.suspend();
});

test('the desktop has that layout, an id of its own, and the size of each window that it is given', async () => {
  const onWindow = (...words) => x.xdotool('search', '--onlyvisible', '--name', 'QEMU', ...words);
  {
    await using run = await runInWindow();
    await waitInGuest(run, 'wmctrl -l | grep xfce4-panel');
    assert.is(/^layout: +(.*)$/m.exec(await run.shell('setxkbmap -query'))?.[1], 'de');
    const id = await run.shell('cat /etc/machine-id');
    assert.match(id, /^[0-9a-f]{32}$/);
    assert.is.not(id, (await vault.resolve('desktop')).hardware.uuid.replaceAll('-', ''), 'forks share the UUID');
    await onWindow('windowsize', '1520', '900');
    await waitForSize(run, 1520, 900);
    await run.visit.save();
  }
  await using run = await runInWindow();
  const [, width, height] = /Geometry: (\d+)x(\d+)/.exec(await onWindow('getwindowgeometry')).map(Number);
  assert.ok(width === 1024 && height >= 640 && height < 700, `the new window is ${width}×${height}`);
  await waitForSize(run, width, height);
  await keepPicture('desktop-in-window');
});

test.run();
