// The real commands against Ceph on loopback, through a proxy that models the link.
// Words: `push`, `resume`, `boot`, `lab` or `packages` runs that part alone; `quick` scales the pushes down to a
// quarter.
import { cpSync, globSync, lstatSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { constants, zstdCompressSync } from 'node:zlib';
import { KiB, MiB, alignUp, formatSize } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { folderBackend } from '../../src/vault/backends/folder.ts';
import { openVault } from '../../src/vault/vault.ts';
import { s3Environment, startCeph } from '../support/vault/ceph.ts';
import { PASSPHRASE, sojournOk } from '../support/cli.ts';
import { booted, demoVault, savedBytes } from '../support/guests/demo-visit.ts';
import { startProxy } from '../support/vault/proxy.ts';
import { seeded } from '../support/random.ts';
import { scratchFolder } from '../support/scratch.ts';
import { saveVersion, testVault } from '../support/vault/vault.ts';
import { storeTinyGuest, testRun } from '../support/guests/visit.ts';
import { median } from './median.ts';
import { READ_BYTES, readingGuest } from './remote-guest.ts';
import { benchmarkReport, secondsOf } from './report.ts';

const words = process.argv.slice(2);
const SCALE = words.includes('quick') ? 1 / 4 : 1;
const LINKS = [
  { name: '100 Mbit/s', bitsPerSecond: 100e6, changeBytes: 1024 * MiB },
  { name: '10 Mbit/s', bitsPerSecond: 10e6, changeBytes: 112 * MiB },
  { name: '384 kbit/s', bitsPerSecond: 384e3, changeBytes: 3 * MiB },
];
const PACKAGES = ['git', 'vim-runtime', 'perl-modules-5.*', 'curl', 'rsync', 'tmux', 'make', 'nano'];

const report = benchmarkReport('remote');
const ceph = await startCeph();
const proxy = await startProxy(ceph.port);
const newPath = (name) => join(scratchFolder(), name);
const setLink = (link) =>
  Object.assign(proxy, { bitsPerSecond: link?.bitsPerSecond ?? Infinity, roundTripMs: link ? 20 : 0 });
const seconds = (value) => `${value.toFixed(2)} s`;

async function newRemote(endpoint = proxy.endpoint) {
  const place = { ...(await ceph.newBucket()), endpoint };
  const env = s3Environment(place);
  return { ...place, env, run: (vault, ...args) => sojournOk([...args, '--vault', vault], { env }) };
}

async function onLink(link, work) {
  setLink(link);
  const before = proxy.traffic();
  const took = await secondsOf(work).finally(() => setLink());
  const { sent, received } = proxy.traffic();
  return { took, sent: sent - before.sent, received: received - before.received };
}

/** Files from /usr in a seeded order, each starting on a page as on a disk. */
function realBytes(length) {
  const random = seeded('remote benchmark');
  const paths = globSync('/usr/{bin,lib,share}/**')
    .sort()
    .map((path) => [random.fraction(), path])
    .sort(([a], [b]) => a - b);
  const data = Buffer.alloc(length);
  let filled = 0;
  for (const [, path] of paths) {
    const facts = lstatSync(path);
    if (facts.isFile() && facts.mode & 0o004) filled += alignUp(readFileSync(path).copy(data, filled), 4 * KiB);
    if (filled >= length) return data;
  }
  throw new Error(`/usr holds less than ${formatSize(length)}`);
}

async function pushes() {
  const files = realBytes(LINKS[0].changeBytes * SCALE);
  const [base, disk] = [seeded('base').bytes(16 * MiB), newPath('disk.raw')];
  for (const link of LINKS) {
    const [vault, remote, change] = [newPath('vault'), await newRemote(), files.subarray(0, link.changeBytes * SCALE)];
    const importDisk = (...pieces) => (
      writeFileSync(disk, Buffer.concat(pieces)),
      remote.run(vault, 'import', disk, '--name', 'vm')
    );
    await remote.run(vault, 'remote', remote.url);
    await importDisk(base);
    await remote.run(vault, 'push', 'vm');
    await importDisk(base, change);
    const { took, sent } = await onLink(link, () => remote.run(vault, 'push', 'vm'));
    const compressed = zstdCompressSync(change, { params: { [constants.ZSTD_c_compressionLevel]: 1 } }).length;
    const sizes = `${formatSize(change.length)} changed, ${formatSize(compressed)} compressed`;
    const detail = `${formatSize(sent)} sent in ${seconds(took)}; ${sizes}`;
    report.add(`Push at ${link.name}: sent against the compressed change`, sent / compressed, { atMost: 1.15, detail });
    report.add(`Push at ${link.name}: share of the link`, (800 * sent) / took / link.bitsPerSecond, {
      unit: '%',
      atLeast: 90,
    });
  }

  writeFileSync(disk, files.subarray(0, files.length / 2));
  const [vault, remote] = [newPath('vault'), await newRemote(ceph.endpoint)];
  await remote.run(vault, 'remote', remote.url);
  const importing = await secondsOf(() => remote.run(vault, 'import', disk, '--name', 'vm'));
  const pushing = await secondsOf(() => remote.run(vault, 'push', 'vm'));
  const repository = `s3:${ceph.endpoint}/${remote.url.slice('s3://'.length)}-restic`;
  const restic = tool({
    env: { ...process.env, ...remote.env, RESTIC_PASSWORD: PASSPHRASE, RESTIC_REPOSITORY: repository },
  });
  await restic`restic init --no-cache`;
  const backup = await secondsOf(() => restic`restic backup --no-cache ${disk}`);
  const detail = `push ${seconds(pushing)}, import ${seconds(importing)}, restic backup ${seconds(backup)}`;
  report.add("Unthrottled push: speed against restic's", backup / pushing, { atLeast: 1, detail });
  report.add("Import and push together: speed against restic's", backup / (importing + pushing));
}

const powerOff = (run) => (run.type('poweroff\n'), savedBytes(run, run.done));

function copyOf(folder) {
  const copy = newPath('copy');
  cpSync(folder, copy, { recursive: true });
  return copy;
}

async function resumes() {
  const [{ vault, folder }, remote] = [await testVault(), await newRemote()];
  for (let count = 0; count < 30; count++)
    await saveVersion(vault, 'other', { disk0: Buffer.from(`version ${count}`) });
  await storeTinyGuest(vault);
  await using first = testRun(folder, 'tiny');
  await first.ticks();
  await first.signal('SIGTERM');
  const alone = copyOf(folder);
  await remote.run(folder, 'remote', remote.url);
  for (const name of ['tiny', 'other']) await remote.run(folder, 'push', name);
  const timeToRun = async (place, link) => {
    const times = [];
    for (let round = 0; round < 3; round++) {
      setLink(link);
      await using run = testRun(place, 'tiny', ['--take-over']);
      times.push((await run.event('running')).at);
    }
    setLink();
    return median(times);
  };
  const baseline = await timeToRun(alone);
  for (const link of LINKS) {
    const took = await timeToRun(folder, link);
    const detail = `${seconds(took)} against ${seconds(baseline)}`;
    report.add(`Resume from an up-to-date vault at ${link.name}: extra time`, took - baseline, {
      unit: 's',
      atMost: 2,
      detail,
    });
  }
}

/**
 * Boots the demo guest to its prompt. `read` is what its kernel says that it read, plus what the boot loader loaded.
 */
async function bootDemo(vault, link, args = []) {
  await using run = testRun(vault, 'demo', args);
  const figures = await onLink(link, () => booted(run));
  const counts = await run.shell(
    `awk '$3 == "vda" { print $6 * 512 }' /proc/diskstats; stat -c %s /boot/vmlinuz /boot/initramfs`,
  );
  await powerOff(run);
  return { ...figures, read: counts.split('\n').reduce((sum, line) => sum + Number(line), 0) };
}

async function bootReader(vault, link) {
  await using run = testRun(vault, 'reader');
  const figures = await onLink(link, () => run.until(() => run.output().includes('ready')));
  await savedBytes(run, run.done);
  return { ...figures, read: READ_BYTES };
}

async function published(folder, name) {
  const remote = await newRemote();
  await remote.run(folder, 'push', name, '--remote', remote.url);
  return remote;
}

async function bootFromBlank(folder, name, boot, links) {
  const local = await boot(copyOf(folder));
  for (const link of links) {
    const remote = await published(folder, name);
    const bootBlank = async () => {
      const blank = newPath('blank');
      await remote.run(blank, 'remote', remote.url);
      return boot(blank, link);
    };
    const [first, second] = [await bootBlank(), await bootBlank()];
    const what = `of the ${name} guest at ${link.name}`;
    report.add(`Boot ${what}, from a blank vault: fetched against read`, first.received / first.read, {
      atMost: 2,
      detail: `${formatSize(first.received)} fetched, ${formatSize(first.read)} read`,
    });
    report.add(
      `Second cold boot ${what}: waiting against the first's`,
      (second.took - local.took) / (first.took - local.took),
      {
        atMost: 1,
        detail: `${seconds(first.took)}, then ${seconds(second.took)}; ${seconds(local.took)} from a local vault`,
      },
    );
  }
}

/** At 384 kbit/s the demo's kernel alone takes minutes to arrive, so a smaller guest stands in. */
async function boots() {
  await bootFromBlank(await demoVault(), 'demo', bootDemo, LINKS.slice(0, 2));
  const vault = newPath('vault');
  await sojournOk(['init', '--vault', vault]);
  await sojournOk([
    'import',
    await readingGuest(realBytes),
    '--raw',
    '--name',
    'reader',
    '--memory',
    '16M',
    '--vault',
    vault,
  ]);
  await bootFromBlank(vault, 'reader', bootReader, LINKS.slice(2));
}

async function labs() {
  const [lab, cache] = [await published(await demoVault(), 'demo'), scratchFolder()];
  const study = async () => {
    const own = newPath('own');
    const session = () =>
      lab.run(own, 'fork', 'demo', 'demo', '--from', lab.url).then(() => bootDemo(own, LINKS[0], ['--cache', cache]));
    return (await onLink(LINKS[0], session)).received;
  };
  const [one, two] = [await study(), await study()];
  const detail = `${formatSize(two)} against ${formatSize(one)}`;
  report.add("Second student on a cached PC: fetched against the first's", (100 * two) / one, {
    unit: '%',
    atMost: 5,
    detail,
  });
}

async function packages() {
  const downloads = newPath('packages');
  mkdirSync(downloads);
  await tool({ cwd: downloads })`apt-get download ${PACKAGES} && tar -cf ../packages.tar *.deb`;
  const own = globSync(join(downloads, '*.deb')).reduce((sum, path) => sum + statSync(path).size, 0);
  const [folder, remote] = [await demoVault(), await newRemote()];
  const vault = await openVault(folderBackend(folder), PASSPHRASE);
  const base = await vault.resolve('demo');
  await saveVersion(
    vault,
    'demo',
    { disk1: readFileSync(join(downloads, '../packages.tar')) },
    { base, hardware: base.hardware },
  );
  await remote.run(folder, 'push', 'demo', '--remote', remote.url);
  await using run = testRun(folder, 'demo');
  await booted(run);
  await run.shell('mkdir /run/debs /installed && tar -xf /dev/vdb -C /run/debs');
  const unpacked = await run.shell(
    'for deb in /run/debs/*; do dpkg-deb -x $deb /installed || exit; done; du -sk /installed',
  );
  await powerOff(run);
  const { sent } = await onLink(undefined, () => remote.run(folder, 'push', 'demo', '--remote', remote.url));
  const unpackedSize = formatSize(Number.parseInt(unpacked) * KiB);
  const detail = `${formatSize(sent)} pushed; the packages are ${formatSize(own)}, and ${unpackedSize} unpacked`;
  report.add("Push after installing packages: sent against the packages' size", sent / own, { atMost: 1.5, detail });
}

const PARTS = { push: pushes, resume: resumes, boot: boots, lab: labs, packages };
const chosen = words.filter((word) => word in PARTS);
for (const part of chosen.length > 0 ? chosen : Object.keys(PARTS)) {
  // One part's failure, such as a mirror that is away, should not cost the others' figures.
  await PARTS[part]().catch((error) => (console.error(error), (process.exitCode = 1)));
}
proxy.stop();
ceph.stop();
