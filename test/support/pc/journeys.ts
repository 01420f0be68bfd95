// What the whole-stick tests share: a stick with the tiny guest on it, visits, and ways to look at disks from outside.
import { createReadStream, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import * as assert from 'uvu/assert';
import { GiB, MiB } from '../../../src/common/sizes.ts';
import { PASSPHRASE, PROJECT, sojournOk } from '../cli.ts';
import { freshStick } from '../stick/image.ts';
import { startPc } from './pc.ts';
import { scratchFolder } from '../scratch.ts';
import { colourShares, diskCounter, parseTicks, tinyGuest } from '../guests/tiny-guest.ts';

export { sha256 as sha256Of } from '../../../build/stage.ts';

const PICTURE_MS = 120_000;
const UNATTENDED = 'start: tiny\nborrow: always\nmin-size: 64M\n';

export async function importTinyGuest(vault, options) {
  await sojournOk(['import', await tinyGuest(), '--name', 'tiny', '--memory', '16M', '--vault', vault], options);
}

export async function stickWithVault(size = 2 * GiB) {
  const stick = await freshStick({ size });
  await sojournOk(['init', '--vault', stick]);
  return stick;
}

export async function stickWithTinyGuest() {
  const stick = await stickWithVault();
  await importTinyGuest(stick);
  return stick;
}

/** Boots a PC that starts the tiny guest by itself. */
export function startVisit(stick, { settings = '', ...pc } = {}) {
  return startPc({ sticks: [stick], passphrase: PASSPHRASE, settings: UNATTENDED + settings, ...pc });
}

export function ticksOf(pc) {
  const output = pc.events().filter(({ event }) => event === 'guest-output');
  return parseTicks(output.map(({ line }) => `${line}\n`).join(''));
}

export async function waitForTicks(pc, count = 3) {
  for (let seen = 0; seen < count; seen++)
    await pc.waitFor(({ event, line }) => event === 'guest-output' && /^tick memory=\d+ disk=\d+/.test(line));
}

export const waitForScreen = (pc, wanted, options) =>
  pc.waitFor(({ event, name }) => event === 'screen' && name === wanted, options);

export const eventOf = (pc, name) =>
  pc.events().find(({ event }) => event === name) ?? assert.unreachable(`there was no event "${name}"`);

export async function suspendByPowerButton(pc) {
  await pc.powerButton();
  assert.is((await pc.waitFor('saved')).state, 'suspended');
  await pc.poweredOff();
}

/** A whole visit: the guest runs for a few ticks, and the power button ends it. */
export async function visit(stick, options) {
  const pc = await startVisit(stick, options);
  await pc.waitFor('running');
  await pc.pastOrNext('borrowed');
  await waitForTicks(pc);
  await suspendByPowerButton(pc);
  return pc;
}

/** The guest went on where it was suspended, with the same memory and disk. The suspend may cut one tick in two. */
export function assertCarriedOn(earlierPc, laterPc) {
  const [before, after] = [ticksOf(earlierPc).at(-1), ticksOf(laterPc)[0]];
  assert.is(eventOf(laterPc, 'running').resumed, true);
  assert.ok([1, 2].includes(after.memory - before.memory), `memory went from ${before.memory} to ${after.memory}`);
  assert.is(after.disk - before.disk, after.memory - before.memory);
}

export async function exportedDisk(vault, options) {
  const disk = join(scratchFolder(), 'disk.raw');
  await sojournOk(['export', 'tiny', disk, '--vault', vault], options);
  return disk;
}

/** The newest version in `vault` has every write that the guest reported. */
export async function assertDiskSaved(pc, vault, options) {
  const [saved, reported] = [await diskCounter(await exportedDisk(vault, options)), ticksOf(pc).at(-1).disk];
  assert.ok(saved >= reported, `the guest wrote ${reported}, and the vault has ${saved}`);
}

/** Those of `texts` that can be read anywhere in a file. */
export async function textsIn(path, texts) {
  const found = new Set();
  let tail = Buffer.alloc(0);
  for await (const piece of createReadStream(path, { highWaterMark: 4 * MiB })) {
    const seam = Buffer.concat([tail, piece.subarray(0, 256)]);
    for (const text of texts) if (piece.includes(text) || seam.includes(text)) found.add(text);
    tail = piece.subarray(-256);
  }
  return [...found];
}

/** Keeps a picture of the screen in out/screens, for people to look at. */
export async function photograph(pc, name) {
  const folder = join(PROJECT, 'out/screens');
  mkdirSync(folder, { recursive: true });
  await sleep(700);
  await pc.screenshot(join(folder, `${name}.png`));
}

/** The guest's four bands take up the screen, but for borders where its shape differs. */
export const showsGuest = (picture) => Object.values(colourShares(picture)).every((share) => share > 0.18);
export const hidesGuest = (picture) => Object.values(colourShares(picture)).every((share) => share < 0.02);

/** Takes a screenshot each second until one is as `isRight` wants it. */
export async function waitForPicture(pc, what, isRight) {
  const deadline = Date.now() + PICTURE_MS;
  while (!isRight(await pc.screenshot())) {
    if (Date.now() > deadline) {
      await photograph(pc, 'unexpected');
      await pc.kill();
      assert.unreachable(`The screen never showed ${what}; see out/screens/unexpected.png.`);
    }
    await sleep(1000);
  }
}
