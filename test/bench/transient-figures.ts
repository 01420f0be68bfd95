// The rows of the visit benchmark that need device-mapper, and so an emulated PC.
import { join } from 'node:path';
import { GiB, MiB } from '../../src/common/sizes.ts';
import { WORKSPACE_FILESYSTEM } from '../../src/transient/transient-disk.ts';
import { blankImage, makeDisk } from '../support/host/images.ts';
import { makeVolume } from '../support/host/volumes.ts';
import { startVisit, stickWithTinyGuest } from '../support/pc/journeys.ts';
import { runLinuxGuest } from '../support/guests/linux-guest.ts';
import { bundled } from '../support/bundle.ts';
import { WORKLOAD_BINARIES, WORKLOAD_NAMES, parseWorkloads, workloadScript } from './workloads.ts';

const INTERNAL_DISK = { readRate: 42e6, writeRate: 32e6 };
const STICK = { readRate: 31e6, writeRate: 7e6 };
/** Two runs of these differ by more than the target allows, so they get further rounds. */
const SHORT_WORKLOADS = ['fio', 'source-tree copy'];
const PLAIN_DISKS = { crypt: '/dev/mapper/crypt', bare: '/dev/vdc', stick: '/dev/vdd' };
/** XTS refuses a key whose halves are equal. */
const KEY = `${'0123456789abcdef'.repeat(7)}fedcba9876543210`;
const TOOLS = [process.execPath, 'bash', 'dmsetup', 'vgcreate', 'lvcreate', 'mkfs.ext4'];

function workloadsOnEveryDisk() {
  const { format, mount } = WORKSPACE_FILESYSTEM;
  const mounts = Object.entries(PLAIN_DISKS).map(
    ([name, device]) =>
      `mkfs.ext4 ${format.join(' ')} ${device}; mkdir /mnt/${name}; mount -t ext4 -o ${mount} ${device} /mnt/${name}`,
  );
  const turns = ['bare', 'transient', 'crypt', 'stick', 'crypt', 'transient', 'bare'];
  const furtherTurns = Array(4).fill(['crypt', 'transient']).flat();
  return [
    'mkdir -p /run/lock /tmp; ln -s /proc/self/fd /dev/fd; export DM_DISABLE_UDEV=1',
    'node /usr/bin/build-transient.mjs',
    `echo "0 $(cat /sys/block/vdb/size) crypt aes-xts-plain64 ${KEY} 0 /dev/vdb 0 1 sector_size:4096" |`,
    '  dmsetup create crypt',
    ...mounts,
    ...turns.map((name) => workloadScript(`/mnt/${name}`, name)),
    ...furtherTurns.map((name) => workloadScript(`/mnt/${name}`, name, SHORT_WORKLOADS)),
  ].join('\n');
}

export async function addWorkloadFigures(report) {
  const builder = await bundled(join(import.meta.dirname, 'transient-guest.ts'), 'build-transient.mjs');
  const output = await runLinuxGuest({
    script: workloadsOnEveryDisk(),
    memory: '1536M',
    modules: ['aesni-intel', 'xts', 'dm-crypt', 'ext4'],
    binaries: [...TOOLS, builder, ...WORKLOAD_BINARIES],
    disks: [INTERNAL_DISK, INTERNAL_DISK, INTERNAL_DISK, STICK].map((rates) => ({ ...blankImage(2 * GiB), ...rates })),
  });
  const [ours, crypt, bare, stick] = ['transient', ...Object.keys(PLAIN_DISKS)].map((label) =>
    parseWorkloads(output, label),
  );
  for (const name of WORKLOAD_NAMES) {
    const beside = (other) => (other[name] / ours[name]).toFixed(2);
    const detail = `${ours[name].toFixed(2)} s; ${beside(bare)}× the bare disk, ${beside(stick)}× the stick`;
    report.add(`${name} on the transient disk, speed over plain dm-crypt`, crypt[name] / ours[name], {
      atLeast: 0.95,
      detail,
    });
  }
}

export async function addEarlySetupFigure(report) {
  const disk = await makeDisk([
    await makeVolume('ext4', { size: 16 * GiB, seed: 1 }),
    await makeVolume('swap', { size: 512 * MiB }),
  ]);
  const pc = await startVisit({ path: await stickWithTinyGuest(), ...STICK }, { disks: [disk], cpus: 2 });
  const { at, bytes } = await pc.waitFor('borrowed');
  await pc.kill();
  if (bytes === 0) throw new Error('The PC lent nothing.');
  report.add('Early setup, from service start to a mounted transient disk', at, { unit: 's', atMost: 20 });
}
