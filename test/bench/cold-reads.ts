// Cold reads through our NBD export beside qemu-nbd on a zstd qcow2. docs/benchmarks/nbd.md has the method.
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { openDemandCache } from '../../src/block/demand-cache.ts';
import { fileDevice } from '../../src/common/devices.ts';
import { GiB, MiB } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { fio, nbdUri, withQemuNbd, withServer } from '../support/block/nbd.ts';
import { scratchFolder } from '../support/scratch.ts';
import { testVault } from '../support/vault/vault.ts';
import { median } from './median.ts';

async function importDisk(vault, path, size) {
  await using file = await open(path);
  const draft = await vault.draft('vm');
  await draft.update('disk0', { source: fileDevice(file, size), fd: file.fd, changed: [{ offset: 0, length: size }] });
  await draft.commit({ kind: 'import', state: 'off', hardware: {} });
  await vault.close();
}

export async function benchmarkColdReads(report, { quick = false } = {}) {
  const size = (quick ? 256 : 768) * MiB;
  const folder = scratchFolder();
  const [raw, qcow2] = [join(folder, 'disk.raw'), join(folder, 'disk.qcow2')];
  await tool`(tar -c -C /usr bin lib share || true) | head -c ${size} > ${raw} && truncate -s ${size} ${raw}`;
  await tool`qemu-img convert -c -W -f raw -O qcow2 -o compression_type=zstd ${raw} ${qcow2}`;
  const { vault: first, reopen } = await testVault();
  await importDisk(first, raw, size);

  async function throughOurs(measure) {
    const vault = await reopen();
    const cache = await openDemandCache(await vault.read(await vault.resolve('vm'), 'disk0'), {
      maxBytes: GiB,
      file: join(folder, 'cache'),
    });
    const result = await withServer({ '': cache }, measure);
    await cache.close();
    await vault.close();
    return result;
  }

  // Few enough that only one read in eight or so finds its 64 KiB chunk fetched already.
  const scattered = { rw: 'randread', bs: '4k', blockalign: '64k', norandommap: 1, number_ios: size / 65536 / 4 };
  const jobs = {
    'sequential, 128 KiB, 1 at once': { rw: 'read', bs: '128k', iodepth: 1 },
    'sequential, 1 MiB, 4 at once': { rw: 'read', bs: '1m', iodepth: 4 },
    'random, 4 KiB, 1 at once': { ...scattered, iodepth: 1 },
    'random, 4 KiB, 16 at once': { ...scattered, iodepth: 16 },
  };
  for (const [what, job] of Object.entries(jobs)) {
    const measure = async (socket) => (await fio(nbdUri(socket), { ...job, size })).read.bw_bytes / 1e6;
    const [ours, theirs] = [[], []];
    for (let round = 0; round < (quick ? 1 : 3); round++) {
      ours.push(await throughOurs(measure));
      theirs.push(await withQemuNbd(['-r', '-f', 'qcow2', qcow2], measure));
    }
    const detail = `${median(ours).toFixed(1)} against ${median(theirs).toFixed(1)} MB/s`;
    report.add(`Cold reads over qemu-nbd on a zstd qcow2: ${what}`, median(ours) / median(theirs), {
      atLeast: job.rw === 'randread' ? 0.9 : 1,
      detail,
    });
  }
}
