// The ready desktop under `sojourn run`, and then on the stick.
import { test } from 'uvu';
import * as assert from 'uvu/assert';
import { GiB, MiB } from '../../src/common/sizes.ts';
import { readingOrder } from '../../src/visit/memory/first-touched.ts';
import { PASSPHRASE, sojournOk } from '../support/cli.ts';
import { PASSWORD, PROGRAMS, screenSize, storeBusyDesktop } from '../support/guests/desktop.ts';
import { testRun } from '../support/guests/visit.ts';
import { photograph, waitForPicture } from '../support/pc/journeys.ts';
import { startPc } from '../support/pc/pc.ts';
import { readPicture } from '../support/pc/picture.ts';
import { freshStick } from '../support/stick/image.ts';
import { testVault } from '../support/vault/vault.ts';

const { vault, folder } = await testVault();

/** Both windows are light, and the desktop behind them and any border around the picture are dark. */
function windowsFillScreen(ppm) {
  const { width, height, shareOf } = readPicture(ppm);
  const isLight = (red, green, blue) => Math.min(red, green, blue) > 190;
  const strips = [0, 0.25, 0.55, 0.95].map((left) => ({ x: left * width, y: 0, width: 0.05 * width, height }));
  const bottom = { x: 0, y: 0.95 * height, width, height: 0.05 * height };
  return [...strips, bottom].every((area) => shareOf(isLight, area) > 0.6);
}

async function diskBytes() {
  return (await vault.resolve('desktop')).parts.disk0.storedBytes;
}

test('the desktop gets through its first boot, opens Firefox and Writer, and resumes with both', async () => {
  await storeBusyDesktop(folder);
  const busy = await vault.resolve('desktop');
  const { gathered } = await readingOrder(vault, busy, await vault.read(busy, 'memory'));
  assert.ok(gathered.length > 0, 'the resumes below should be of memory that was gathered while the guest ran');
  await using run = testRun(folder, 'desktop');
  assert.is((await run.event('running')).resumed, true);
  await run.event('clock-set');
  const windows = await run.shell('wmctrl -l');
  for (const program of PROGRAMS) assert.match(windows, program);
  assert.equal(await screenSize(run), { width: 1280, height: 800 });
  assert.is(await run.shell('systemctl --failed --no-legend --no-pager'), '');
  assert.match(await run.shell('pactl get-default-sink'), /^alsa_output\./);
  assert.match(await run.shell('ip -4 -brief address'), '10.0.2.15');
  const shadow = await run.shell(`echo '${PASSWORD}' | sudo --stdin --prompt= cat /etc/shadow`);
  assert.equal(shadow.match(/^[^:]+(?=:[^*!])/gm), ['tester'], 'nobody else has a password, not even an empty one');
  assert.is((await run.signal('SIGINT')).status, 0);
});

test('the stick resumes that version, and its windows fill the screen', async () => {
  const stick = await freshStick({ size: 8 * GiB });
  await sojournOk(['pull', 'desktop', '--newest', '--vault', stick, '--remote', folder]);
  const settings = 'start: desktop\nemulate: true\n';
  const pc = await startPc({ sticks: [stick], passphrase: PASSPHRASE, memory: 6 * GiB, settings });
  const { resumed, version } = await pc.waitFor('running');
  assert.equal([resumed, version], [true, (await vault.resolve('desktop')).reference]);
  // Emulated inside an emulator, the guest is too slow to answer its agent in any time that a test can wait.
  await waitForPicture(pc, 'the two windows', windowsFillScreen);
  await photograph(pc, 'desktop');
  await pc.kill();
});

test('a file that is deleted in the desktop leaves the next version', async () => {
  const sizes = [];
  for (const command of ['head --bytes 32M /dev/urandom > noise', 'rm noise']) {
    await using run = testRun(folder, 'desktop');
    await run.event('running');
    // ext4 discards the blocks only after the journal's commit.
    await run.shell(`${command}; sync; sleep 2; sync`);
    assert.is((await run.signal('SIGINT')).status, 0);
    sizes.push(await diskBytes());
  }
  assert.ok(sizes[0] - sizes[1] > 28 * MiB, `the disk went from ${sizes[0]} to ${sizes[1]} bytes`);
});

test.run();
