import { mkdirSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { MiB, formatSize } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { importVm } from '../../src/transfer/import-vm.ts';
import { demoGuest } from '../support/guests/demo-guest.ts';
import { booted } from '../support/guests/demo-visit.ts';
import { seeded } from '../support/random.ts';
import { scratchFolder } from '../support/scratch.ts';
import { saveVersion, testVault } from '../support/vault/vault.ts';
import { storeTinyGuest, testVisit } from '../support/guests/visit.ts';
import { secondsOf } from './report.ts';
import { STICKS, UNTHROTTLED, slowStick } from './slow-stick.ts';

const MB = 1e6;

/** The stick is slow only from the moment of the suspend, which keeps the benchmark short. */
async function suspendAfterWriting(bytes, stickRates, trickleFirst) {
  const folder = join(scratchFolder(), 'vault');
  const rates = { ...UNTHROTTLED };
  const { vault } = await testVault({ folder, backend: slowStick(folder, rates) });
  const noiseBytes = Math.ceil(bytes / 32768) * 32768;
  const version = await storeTinyGuest(vault, { noiseBytes, noisePerTick: noiseBytes, size: 4 * MiB });
  const draft = await vault.draft('tiny', version);
  await draft.update('disk0', { source: { size: 4 * MiB + noiseBytes }, changed: [] });
  const workspace = { kind: 'folder', path: scratchFolder(), encrypted: true };
  await using stay = await testVisit(vault, await draft.commit(version), { workspace });
  await stay.ticks(2);
  if (trickleFirst) await stay.visit.trickle();
  else if (stay.named('trickled').length > 0) throw new Error('The guest wrote so slowly that the trickle began.');
  Object.assign(rates, stickRates);
  const seconds = await secondsOf(() => stay.visit.save());
  const { bytesWritten } = stay.named('saved')[0];
  if (bytesWritten < bytes) throw new Error(`Only ${bytesWritten} of ${bytes} bytes were saved.`);
  await tool`rm -r ${folder}/packs`;
  return seconds;
}

export async function addLeavingFigures(report, quick) {
  const sizes = quick ? [0, 20] : [0, 5, 50, 500];
  for (const [stick, rates] of Object.entries(STICKS)) {
    const allowed = (size) => Number(((1.2 * size * MB) / rates.write + 1.5).toFixed(2));
    for (const size of sizes) {
      const seconds = await suspendAfterWriting(size * MB, rates, false);
      // Writing and reading back 500 MB takes longer than this rule allows, so that row has no target.
      const atMost = size < 500 ? allowed(size) : undefined;
      report.add(`Suspend to durable with ${size} MB changed, ${stick}`, seconds, { unit: 's', atMost });
    }
    const untrickled = report.figures.at(-1).value;
    const seconds = await suspendAfterWriting(sizes.at(-1) * MB, rates, true);
    const detail = `${seconds.toFixed(2)} s`;
    report.add(`The same after trickle, over without, ${stick}`, seconds / untrickled, { atMost: 0.1, detail });
  }
}

async function bestIdleSuspend(memory) {
  const { vault } = await testVault();
  let version = await storeTinyGuest(vault, { hardware: { memory } });
  let best = Infinity;
  for (let round = 0; round < 4; round++) {
    await using running = await testVisit(vault, version);
    await running.ticks(2);
    best = Math.min(best, await secondsOf(() => running.visit.save()));
    version = await vault.resolve('tiny');
  }
  return best;
}

export async function addLargeMemoryFigure(report) {
  const [small, large] = [await bestIdleSuspend(256 * MiB), await bestIdleSuspend(8192 * MiB)];
  const detail = `${large.toFixed(2)} s and ${small.toFixed(2)} s`;
  report.add('Suspending an idle guest with 8 GiB, over one with 256 MiB', large / small, { atMost: 1.5, detail });
}

async function diskOfFiles(mebibytes) {
  const folder = scratchFolder();
  const random = seeded('files');
  mkdirSync(join(folder, 'files'));
  for (let file = 0; file < mebibytes / 4; file++)
    writeFileSync(join(folder, 'files', `file${file}`), random.bytes(4 * MiB));
  await tool({ cwd: folder })`mkfs.ext4 -q -b 4096 -O ^has_journal -d files disk ${mebibytes + 32}M`;
  return readFile(join(folder, 'disk'));
}

export async function addSavingFigures(report, quick) {
  const [readMiB, deletedMB] = quick ? [32, 20] : [256, 200];
  const { vault } = await testVault();
  const base = await importVm(vault, await demoGuest(), {
    name: 'demo',
    memory: 1024 * MiB,
    preset: 'linux',
    firmware: 'bios',
  });
  let version = await saveVersion(
    vault,
    'demo',
    { disk1: await diskOfFiles(readMiB) },
    { base, hardware: base.hardware },
  );
  async function visit(work) {
    await using stay = await testVisit(vault, version);
    await work(stay);
    const seconds = await secondsOf(async () => (version = await stay.visit.save()));
    return { added: version.addedBytes, detail: `${formatSize(version.addedBytes)} in ${seconds.toFixed(2)} s` };
  }

  await visit(async (stay) => {
    await booted(stay);
    await stay.shell('mount -o ro /dev/vdb /mnt; sleep 5; sync');
    await stay.visit.checkpoint();
    report.add('Pause for a checkpoint', stay.named('checkpoint')[0].pausedMs, { unit: 'ms', atMost: 200 });
  });
  const idle = await visit((stay) => stay.shell('sleep 5'));
  report.add('Suspending an idle Linux guest again', idle.added / MiB, { unit: 'MiB', atMost: 5, detail: idle.detail });
  const read = await visit((stay) => stay.shell('cat /mnt/file* >/dev/null'));
  report.add(`Added by a guest that read ${readMiB} MiB`, (100 * read.added) / (readMiB * MiB), {
    unit: '%',
    atMost: 10,
    detail: read.detail,
  });
  const deleted = await visit(async (stay) => {
    await stay.shell(
      `mount -o remount,nodiscard / && dd if=/dev/urandom of=gone bs=1000000 count=${deletedMB} && sync && rm gone`,
    );
    await stay.visit.pressPowerButton();
    await stay.visit.ended;
  });
  const saved = (100 * deleted.added) / (deletedMB * MB);
  report.add(`Saved of ${deletedMB} MB written and deleted`, saved, { unit: '%', atMost: 10, detail: deleted.detail });
}
