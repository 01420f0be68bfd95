// The whole scan beside the filesystem's checker alone, and inside encryption beside outside it.
// Words: `quick` scales it down by 16; `ext4`, `ntfs` or `encrypted` picks one part.
import { rmSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { KiB, MiB, TiB } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { sojournOk } from '../support/cli.ts';
import { scanImages } from '../support/host/scan.ts';
import { makeVolume } from '../support/host/volumes.ts';
import { benchmarkReport, secondsOf } from './report.ts';
import { measureEncrypted } from './scan-encrypted.ts';
import { peakMegabytes } from './scan-memory.ts';
import { FRAGMENT } from './scan-volumes.ts';

const words = process.argv.slice(2);
const SCALE = words.includes('quick') ? 16 : 1;
const ROUNDS = 2;
const KINDS = {
  ext4: { options: ['-E', 'lazy_journal_init=1'], checker: ['e2fsck', '-fn'] },
  ntfs: { options: ['-c', 4096], checker: ['ntfsresize', '--info', '--no-action'] },
};
const report = benchmarkReport('scan');
// Every run of the fragmented volumes is large enough to be considered, which is the most work.
const scanArguments = ({ path }) => ['scan', path, '--min-extent', '64K'];

async function measure(type, runs) {
  const { options, checker } = KINDS[type];
  const volume = await makeVolume(type, { size: TiB / SCALE, options });
  if (runs > 0) await FRAGMENT[type](volume, runs);
  const best = { checker: Infinity, command: Infinity, library: Infinity };
  const contenders = {
    checker: () => tool`${checker} ${volume.path}`,
    command: async () => assert.match(await sojournOk(scanArguments(volume)), /can lend \d/),
    library: async () => assert.ok((await scanImages(volume)).volumes[0].freeBytes >= Math.max(runs * 64 * KiB, MiB)),
  };
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, work] of Object.entries(contenders)) best[name] = Math.min(best[name], await secondsOf(work));
  }
  const what = `${type}, ${runs > 0 ? `${runs} runs` : 'fresh'}`;
  const detail = (name) => `${best[name].toFixed(2)} s against ${best.checker.toFixed(2)} s`;
  report.add(`${what}: command / checker`, best.command / best.checker, { detail: detail('command') });
  report.add(`${what}: without start-up / checker`, best.library / best.checker, { detail: detail('library') });
  report.add(`${what}: peak memory`, await peakMegabytes(scanArguments(volume)), { unit: 'MB', atMost: 300 });
  rmSync(volume.path);
  return best.command;
}

const named = [...Object.keys(KINDS), 'encrypted'].filter((part) => words.includes(part));
const isPicked = (part) => named.length === 0 || named.includes(part);
for (const type of Object.keys(KINDS).filter(isPicked)) {
  await measure(type, 0);
  const [fewer, more] = [await measure(type, 100_000 / SCALE), await measure(type, 1_000_000 / SCALE)];
  report.add(`${type}: time for ten times the runs`, more / fewer, { atMost: 10 });
}
if (isPicked('encrypted')) await measureEncrypted(report, SCALE);
