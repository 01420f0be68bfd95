// The real import and export commands beside borg and restic, on an ext4 disk that holds files from /usr.
// Words: `quick` scales everything down to an eighth; `packed` measures only the packed imports, and `speed`
// only the first import and the export.
import {
  closeSync,
  fsyncSync,
  linkSync,
  mkdirSync,
  openSync,
  readFileSync,
  readSync,
  rmSync,
  statSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { GiB, KiB, MiB, TiB, formatSize } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { isZero } from '../../src/common/zeros.ts';
import { PASSPHRASE, PROJECT } from '../support/cli.ts';
import { seeded } from '../support/random.ts';
import { scratchFolder } from '../support/scratch.ts';
import { median } from './median.ts';
import { benchmarkReport } from './report.ts';
import { benchPackedImports } from './vault-packed.ts';

const SCALE = process.argv.includes('quick') ? 1 / 8 : 1;
const [DISK_BYTES, FILE_BYTES, SCATTERED_WRITES, NEW_FILE_BYTES] = [4 * GiB, GiB, 2560, 40 * MiB].map(
  (amount) => amount * SCALE,
);
const PAGE = 4 * KiB;

const report = benchmarkReport('vault');
const random = seeded('vault benchmark');
const folder = scratchFolder();
const at = (name) => join(folder, name);
const secrets = { SOJOURN_PASSPHRASE: PASSPHRASE, BORG_PASSPHRASE: PASSPHRASE, RESTIC_PASSWORD: PASSPHRASE };
const run = tool({
  cwd: folder,
  env: { ...process.env, ...secrets, BORG_BASE_DIR: at('home'), RESTIC_CACHE_DIR: at('home/restic') },
});
const sojourn = [process.execPath, join(PROJECT, 'src/cli/launch.js')];

const TOOLS = {
  sojourn: {
    init: (store) => [...sojourn, 'init', '--vault', store],
    save: (store, disk) => [...sojourn, 'import', disk, '--name', 'vm', '--vault', store],
    restore: (store) => [...sojourn, 'export', 'vm', 'out/disk.raw', '--vault', store],
  },
  borg: {
    init: (store) => ['borg', 'init', '--encryption=repokey', store],
    save: (store, disk) => [
      'borg',
      'create',
      '--sparse',
      '--chunker-params=fixed,65536',
      '--compression=zstd,1',
      `${store}::{now:%s.%f}`,
      disk,
    ],
    restore: async (store) => [
      'env',
      '-C',
      'out',
      'borg',
      'extract',
      '--sparse',
      `${store}::${(await run`borg list --short --last 1 ${store}`).valueOf()}`,
    ],
  },
  restic: {
    init: (store) => ['restic', 'init', '--repo', store],
    save: (store, disk) => ['restic', 'backup', '--repo', store, disk],
    restore: (store) => ['restic', 'restore', 'latest', '--repo', store, '--target', 'out'],
  },
};

async function measure(command) {
  await run`sync --file-system ${folder}`;
  await run`/usr/bin/time --output=usage --format=${'%e %M'} ${command}`;
  const [seconds, peakKiB] = readFileSync(at('usage'), 'utf8').split(' ').map(Number);
  return { seconds, peakBytes: peakKiB * KiB };
}

const storedBytes = async (store) =>
  (await run`find ${store} -type f -printf '%s\n'`).lines().reduce((sum, size) => sum + Number(size), 0);

async function firstSave(name, disk) {
  const store = at(`${name}-${disk}.store`);
  await run`rm -rf ${store} && ${TOOLS[name].init(store)}`;
  return { store, ...(await measure(TOOLS[name].save(store, disk))), bytes: await storedBytes(store) };
}

async function restore(name, store, disk) {
  mkdirSync(at('out'));
  const { seconds } = await measure(await TOOLS[name].restore(store));
  await run`qemu-img compare -f raw -F raw ${disk} out/disk.raw`;
  rmSync(at('out'), { recursive: true });
  return seconds;
}

/**
 * The cases take turns for three rounds, and each gets its medians: the kernel's time to supply page cache varies
 * severalfold.
 */
async function saveAndRestore(cases) {
  const rounds = cases.map(() => []);
  for (let round = 0; round < 3; round++) {
    for (const [index, [name, disk]] of cases.entries()) {
      // This reads the disk's data, which the kernel may have dropped from its cache.
      await run`qemu-img compare -f raw -F raw ${disk} ${disk}`;
      const saved = await firstSave(name, disk);
      rounds[index].push({ ...saved, restoreSeconds: await restore(name, saved.store, disk) });
    }
  }
  return rounds.map((all) => {
    const medianOf = (field) => [field, median(all.map((result) => result[field]))];
    return { ...all.at(-1), ...Object.fromEntries(['seconds', 'restoreSeconds', 'peakBytes'].map(medianOf)) };
  });
}

/** A seeded choice from all of /usr, so that programs, libraries and text come in their usual mix. */
async function gatherFiles() {
  const listed = (await run`find /usr -xdev -type f -readable -size +0 -size -64M -printf '%s %p\n'`.nothrow())
    .lines()
    .sort();
  const shuffled = listed.map((line) => [random.fraction(), line]).sort(([a], [b]) => a - b);
  let total = 0;
  for (const [index, [, line]] of shuffled.entries()) {
    if (total >= FILE_BYTES) return;
    const [path, target] = [line.slice(line.indexOf(' ') + 1), at(`files/${index % 256}`)];
    mkdirSync(target, { recursive: true });
    try {
      linkSync(path, join(target, `${index}`));
    } catch {
      writeFileSync(join(target, `${index}`), readFileSync(path));
    }
    total += Number.parseInt(line);
  }
  throw new Error(`/usr holds less than ${formatSize(FILE_BYTES)}`);
}

async function makeDisk(name, size) {
  await run`truncate --size ${size} ${name}`;
  await run`mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=1,lazy_journal_init=1 -d files ${name}`;
}

function* dataBlocks(disk, blockBytes) {
  const [fd, data] = [openSync(at(disk)), Buffer.alloc(blockBytes)];
  for (let offset = 0; readSync(fd, data, 0, blockBytes, offset) > 0; offset += blockBytes)
    if (!isZero(data)) yield { offset, data };
  closeSync(fd);
}

/** The writes are incompressible and all land on data, where they cost the most. */
async function changeDisk(disk) {
  writeFileSync(at('new-file'), random.bytes(NEW_FILE_BYTES));
  const places = Array.from(dataBlocks(disk, 64 * KiB), ({ offset }) => offset);
  await run`debugfs -w -R ${'write new-file new-file'} ${disk}`;
  const fd = openSync(at(disk), 'r+');
  for (let count = 0; count < SCATTERED_WRITES; count++)
    writeSync(fd, random.bytes(PAGE), 0, PAGE, random.pick(places) + random.int(0, 15) * PAGE);
  closeSync(fd);
}

/** Ten copies of the disk, each with a mark in every chunk, so that none deduplicates against another. */
function makeTenfold(disk, name) {
  const fd = openSync(at(name), 'w');
  for (const { offset, data } of dataBlocks(disk, 256 * KiB)) {
    const used = [0, 1, 2, 3]
      .map((chunk) => chunk * 64 * KiB)
      .filter((start) => !isZero(data.subarray(start, start + 64 * KiB)));
    for (let copy = 0; copy < 10; copy++) {
      for (const start of used) data[start]++;
      writeSync(fd, data, 0, data.length, copy * DISK_BYTES + offset);
    }
  }
  fsyncSync(fd);
  closeSync(fd);
}

await gatherFiles();
await makeDisk('disk.raw', DISK_BYTES);
if (!process.argv.includes('speed')) {
  await benchPackedImports({ run, measure, firstSave: (file) => firstSave('sojourn', file), report });
}
if (process.argv.includes('packed')) process.exit();
await makeDisk('sparse.raw', TiB);
console.log(`The disk holds ${formatSize(statSync(at('disk.raw')).blocks * 512)}.`);
const names = Object.keys(TOOLS);
const [sparse, ours, borg, restic] = await saveAndRestore([
  ['sojourn', 'sparse.raw'],
  ...names.map((name) => [name, 'disk.raw']),
]);
const results = { sojourn: ours, borg, restic };
const each = (field, format) => names.map((name) => `${name} ${format(results[name][field])}`).join(', ');
const inSeconds = (seconds) => `${seconds} s`;
const speedUp = (field) => Math.min(borg[field], restic[field]) / ours[field];
report.add("First import, speed over the faster peer's", speedUp('seconds'), {
  atLeast: 2,
  detail: each('seconds', inSeconds),
});
report.add("Export, speed over the faster peer's", speedUp('restoreSeconds'), {
  atLeast: 3,
  detail: each('restoreSeconds', inSeconds),
});
report.add("Stored size over borg's", ours.bytes / borg.bytes, { atMost: 1.05, detail: each('bytes', formatSize) });

report.add('Sparse 1 TiB disk, import time', sparse.seconds / ours.seconds, {
  atMost: 1.5,
  detail: inSeconds(sparse.seconds),
});
report.add('Sparse 1 TiB disk, export time', sparse.restoreSeconds / ours.restoreSeconds, {
  atMost: 1.5,
  detail: inSeconds(sparse.restoreSeconds),
});
await run`rm -r sparse.raw ${sparse.store}`;
if (process.argv.includes('speed')) process.exit();

makeTenfold('disk.raw', 'tenfold.raw');
const tenfold = await firstSave('sojourn', 'tenfold.raw');
const detail = `${inSeconds(tenfold.seconds)}, ${formatSize(tenfold.bytes)} stored`;
report.add('Ten times the data, import time', tenfold.seconds / ours.seconds, { atMost: 11, detail });
report.add('Ten times the data, peak memory', tenfold.peakBytes / 1e6, {
  unit: 'MB',
  atMost: 400,
  detail: each('peakBytes', formatSize),
});
await run`rm -r tenfold.raw ${tenfold.store}`;

await changeDisk('disk.raw');
for (const name of names) {
  await run`${TOOLS[name].save(results[name].store, 'disk.raw')}`;
  results[name].growth = (await storedBytes(results[name].store)) - results[name].bytes;
}
await restore('sojourn', ours.store, 'disk.raw');
const changedBytes = SCATTERED_WRITES * PAGE + NEW_FILE_BYTES;
report.add(`Growth over the ${formatSize(changedBytes)} changed`, ours.growth / changedBytes, {
  atMost: 1.15,
  detail: each('growth', formatSize),
});
