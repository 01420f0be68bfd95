// Arriving and leaving with the ready desktop: 4 GiB, with Firefox and Writer open.
import { existsSync } from 'node:fs';
import { rename } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { cacheFolder } from '../../build/stage.ts';
import { MiB, formatSize } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { folderBackend } from '../../src/vault/backends/folder.ts';
import { openVault } from '../../src/vault/vault.ts';
import { FIRST_TOUCHED_PART } from '../../src/visit/memory/first-touched.ts';
import { PASSPHRASE, sojournOk } from '../support/cli.ts';
import { storeBusyDesktop } from '../support/guests/desktop.ts';
import { testRun, testVisit } from '../support/guests/visit.ts';
import { scratchFolder } from '../support/scratch.ts';
import { peerArrival } from './qemu-peer.ts';
import { secondsOf } from './report.ts';
import { STICKS, UNTHROTTLED, onModelledStick, slowStick } from './slow-stick.ts';

const STICK = '31/7 MB/s';
const ROUNDS = 2;
const IDLE_VISITS = 10;
const IDLE_MINUTES = 4;

/** Each row starts as after a boot, with no record of what the guest touches first. */
async function forgetMemoryOrder(vault) {
  const version = await vault.resolve('desktop');
  const draft = await vault.draft('desktop', version);
  await draft.commit({ ...version, omit: [FIRST_TOUCHED_PART] }).finally(() => draft.close());
}

/** Bringing the emulated desktop this far takes minutes, so it is kept. Each row works on a copy. */
async function desktopVault() {
  const kept = cacheFolder('bench-desktop');
  if (!existsSync(kept)) {
    await tool`rm -rf ${kept}.partial`;
    await sojournOk(['init', '--vault', `${kept}.partial`]);
    await storeBusyDesktop(`${kept}.partial`);
    await rename(`${kept}.partial`, kept);
  }
  const folder = join(scratchFolder(), 'vault');
  await tool`cp -r ${kept} ${folder}`;
  const rates = { ...UNTHROTTLED };
  const vault = await openVault(slowStick(folder, rates), PASSPHRASE);
  await forgetMemoryOrder(vault);
  return { folder, vault, rates, [Symbol.asyncDispose]: () => vault.close() };
}

/** The guest answers once, runs until the event `until`, and is suspended to a stick with `suspendRates`. */
async function idleVisit({ vault, rates }, { until = 'memory-loaded', suspendRates = UNTHROTTLED } = {}) {
  await using running = await testVisit(vault, await vault.resolve('desktop'));
  await running.shell('true');
  await running.event(until);
  Object.assign(rates, suspendRates);
  const seconds = await secondsOf(() => running.visit.save());
  Object.assign(rates, UNTHROTTLED);
  return { seconds, version: await vault.resolve('desktop') };
}

/** It lasts long enough to record what the guest touches first, and to store that side by side. */
const firstVisit = (desktop) => idleVisit(desktop, { until: 'memory-gathered' });

/**
 * The real command, from its start to the guest's first answer. It is killed, so each run starts from the same version.
 */
async function bestArrival(folder, env, rounds = ROUNDS) {
  let best = { seconds: Infinity };
  for (let round = 0; round < rounds; round++) {
    await using run = testRun(folder, 'desktop', [], env);
    const seconds = await secondsOf(() => run.event('running').then(() => run.shell('true')));
    if (seconds < best.seconds) best = { seconds, running: run.named('running')[0] };
  }
  return best;
}

export async function addDesktopArrivalFigures(report) {
  await using desktop = await desktopVault();
  const first = await bestArrival(desktop.folder, onModelledStick(STICK), 1);
  report.add(`Desktop: first answer at the first resume after a boot, ${STICK}`, first.seconds, { unit: 's' });
  await firstVisit(desktop);
  // The guest is measured after a later save too, which has scattered its changed pages again.
  const { version } = await idleVisit(desktop);
  const stored = version.parts.memory.storedBytes;
  const unthrottled = await bestArrival(desktop.folder, {});
  const { seconds, running } = await bestArrival(desktop.folder, onModelledStick(STICK));
  report.add('Desktop: bytes read before it runs, over its stored memory', running.bytesRead / stored, {
    atMost: 0.333,
    detail: `${formatSize(running.bytesRead)} of ${formatSize(stored)}; it runs after ${running.at} s`,
  });
  report.add(`Desktop: command to first answer, ${STICK}`, seconds, {
    unit: 's',
    atMost: Number((unthrottled.seconds + stored / STICKS[STICK].read / 3).toFixed(2)),
    detail: `${unthrottled.seconds.toFixed(2)} s unthrottled`,
  });
  const unslowed = await openVault(folderBackend(desktop.folder), PASSPHRASE);
  const peer = await peerArrival(unslowed, version, STICKS[STICK].read).finally(() => unslowed.close());
  report.add("Desktop: that speed, over QEMU's own from a zstd file", peer.seconds / seconds, {
    atLeast: 2,
    detail: `${peer.seconds.toFixed(2)} s for ${formatSize(peer.bytes)}`,
  });
}

export async function addDesktopLeavingFigures(report) {
  await using desktop = await desktopVault();
  const visits = [await firstVisit(desktop)];
  while (visits.length < IDLE_VISITS - 2) visits.push(await idleVisit(desktop));
  const withoutCache = await idleVisit(desktop, { suspendRates: STICKS[STICK] });
  const withCache = await idleVisit(desktop, { suspendRates: { ...STICKS[STICK], hasPageCache: true } });
  visits.push(withoutCache, withCache);
  const stored = visits.map(({ version }) => version.parts.memory.storedBytes);
  report.add('Desktop: growth of stored memory, idle visits 2 to 10', 100 * (stored.at(-1) / stored[1] - 1), {
    unit: '%',
    atMost: 5,
    detail: `${stored.map((bytes) => Math.round(bytes / MiB)).join(', ')} MiB`,
  });
  for (const [what, { seconds, version }] of Object.entries({ with: withCache, without: withoutCache })) {
    report.add(`Desktop: suspending it idle, ${STICK}, ${what} page cache`, seconds, {
      unit: 's',
      atMost: Number((1.5 + (1.2 * version.addedBytes) / STICKS[STICK].write).toFixed(2)),
      detail: `${formatSize(version.addedBytes)} changed`,
    });
  }
}

export async function addDesktopIdleFigure(report) {
  await using desktop = await desktopVault();
  const { vault } = desktop;
  await using running = await testVisit(vault, await vault.resolve('desktop'));
  await running.event('memory-loaded');
  await sleep(60_000);
  await running.visit.checkpoint();
  const before = vault.traffic.bytesWritten;
  await sleep(IDLE_MINUTES * 60_000);
  const perMinute = (vault.traffic.bytesWritten - before) / MiB / IDLE_MINUTES;
  report.add('Desktop: written while idle, after a checkpoint', perMinute, { unit: 'MiB/min', atMost: 3 });
}
