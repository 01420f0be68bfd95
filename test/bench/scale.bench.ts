// A vault of 256 GiB and 2,000 versions, beside a tenth of each. The word "tenth" divides both by ten, for tuning.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { heapFlags } from '../../src/cli/heap.js';
import { GiB, MiB } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { DEFAULT_COST } from '../../src/vault/keys.ts';
import { sojournOk } from '../support/cli.ts';
import { storeTinyGuest, testRun } from '../support/guests/visit.ts';
import { scratchFolder } from '../support/scratch.ts';
import { testVault } from '../support/vault/vault.ts';
import { median } from './median.ts';
import { benchmarkReport, secondsOf } from './report.ts';
import { SyntheticVm, withQuickPacks } from './scale-vault.ts';

const SHARE = process.argv.includes('tenth') ? 0.1 : 1;
const ROUNDS = 3;
/** gc is measured as rootfs/usr/lib/sojourn/init starts the stick's service, where it has the least room. */
const SERVICE_FLAGS = ['--max-semi-space-size=8'];
const report = benchmarkReport('scale');
// In memory, because flushing 100,000 small files would take longer than all that is measured.
const scratch = scratchFolder('/dev/shm');

async function step(name, folder) {
  const target = join(scratch, `${name}-target`);
  const script = join(import.meta.dirname, 'scale-step.ts');
  const flags = name === 'gc' ? SERVICE_FLAGS : heapFlags(name);
  const { stdout } = await tool`${process.execPath} ${flags} ${script} ${name} ${folder} ${target}`;
  rmSync(target, { recursive: true, force: true });
  return JSON.parse(stdout);
}

async function makeVault(name, share) {
  const folder = join(scratch, name);
  const { vault } = await testVault({ backend: withQuickPacks(folder), cost: DEFAULT_COST });
  await storeTinyGuest(vault);
  const vm = new SyntheticVm(vault, Math.round((256 * GiB * share) / MiB) * MiB);
  await vm.fill();
  await vm.growTo(2000 * share);
  await vault.close();
  return folder;
}

/** From the command to the guest's first sign of life, and from the interrupt to the command's end. */
async function visit(folder) {
  await using run = testRun(folder, 'tiny');
  const arriving = await secondsOf(() => run.ticks());
  const leaving = await secondsOf(async () => {
    const { status, stderr } = await run.signal('SIGINT');
    if (status !== 0) throw new Error(stderr);
  });
  return { arriving, leaving };
}

const command = (folder, ...words) => secondsOf(() => sojournOk([...words, '--vault', folder]));

async function everydayTimes(folder) {
  return {
    ls: await command(folder, 'ls'),
    log: await command(folder, 'log', 'large'),
    menu: (await step('menu', folder)).seconds,
    ...(await visit(folder)),
  };
}

function compare(what, large, small, atMost) {
  const detail = `${large.toFixed(2)} s and ${small.toFixed(2)} s`;
  report.add(`${what}, at ten times the size`, large / small, { atMost, detail });
}

async function measureEverydayTimes(large, small) {
  // The first visit boots the guest. Those that are measured resume it.
  await Promise.all([visit(large), visit(small)]);
  const rounds = [];
  for (let round = 0; round < ROUNDS; round++) {
    rounds.push({ large: await everydayTimes(large), small: await everydayTimes(small) });
  }
  for (const [what, atMost] of Object.entries({ ls: 11, log: 11, menu: 11, arriving: 1.2, leaving: 1.2 })) {
    const medianAt = (size) => median(rounds.map((times) => times[size][what]));
    compare(what, medianAt('large'), medianAt('small'), atMost);
  }
  compare('check', await command(large, 'check'), await command(small, 'check'), 11);
}

async function measureMemory(large) {
  const addPeak = (what, { peakMiB, seconds }, atMost) =>
    report.add(`${what}, peak memory`, peakMiB, { unit: 'MiB', atMost, detail: `in ${seconds.toFixed(1)} s` });
  // On a copy, made of links, so that the other figures are of the vault as it was made.
  const copy = join(scratch, 'collected');
  await tool`cp -al ${large} ${copy}`;
  const collected = await step('gc', copy);
  rmSync(copy, { recursive: true });
  addPeak('gc', collected, 300);
  const detail = `${collected.longestWorkMs.toFixed(0)} ms of processor time`;
  report.add('gc, longest block of the event loop', collected.longestBlockMs, { unit: 'ms', atMost: 100, detail });
  // Side by side, since only their memory has a target.
  const [pushed, pulled] = await Promise.all([step('push', large), step('pull', large)]);
  addPeak('First push', pushed, 400);
  addPeak('First pull', pulled, 400);
}

async function measureLongPushes() {
  const { vault, folder } = await testVault({ folder: join(scratch, 'history') });
  const vm = new SyntheticVm(vault, 64 * MiB);
  await vm.fill();
  const pushes = [];
  for (const count of [400, 800, 2000].map((versions) => versions * SHARE)) {
    await vm.growTo(count);
    pushes.push({ count, ...(await step('push', folder)) });
  }
  const [first, , last] = pushes;
  const listed = (field, digits) => pushes.map((push) => `${push.count}: ${push[field].toFixed(digits)}`).join(', ');
  const growth = last.seconds / last.count / (first.seconds / first.count);
  report.add('Push, time for each version, most to fewest', growth, { atMost: 1.1, detail: listed('seconds', 2) });
  report.add('Push, listings, most to fewest', last.listings / first.listings, {
    atMost: 1,
    detail: listed('listings', 0),
  });
}

const large = await makeVault('large', SHARE);
await measureMemory(large);
await measureEverydayTimes(large, await makeVault('small', SHARE / 10));
await measureLongPushes();
