// Four filesystem workloads for a busybox guest. Each is timed inside the guest, up to and including a sync.
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { create } from 'tar';
import { PROJECT } from '../support/cli.ts';
import { scratchFolder } from '../support/scratch.ts';

const sourceTree = join(scratchFolder(), 'source-tree.tar');
create({ file: sourceTree, cwd: PROJECT, sync: true }, ['src', 'test', 'node_modules/zod']);
// It travels into the guest with the programs.
chmodSync(sourceTree, 0o755);

export const WORKLOAD_BINARIES = ['postmark', 'bonnie++', 'fio', sourceTree];

// TransPart's published run.
const POSTMARK = [
  'number 5000',
  'subdirectories 50',
  'size 500 10000',
  'transactions 20000',
  'read 4096',
  'write 4096',
  'buffering false',
];

const postmarkInput = [...POSTMARK.map((setting) => `set ${setting}`), 'run', 'quit', ''].join('\\n');
const FIO_JOBS = '--name=sequential --rw=write --bs=1m --name=random --stonewall --rw=randrw --bs=4k --io_size=16m';

const WORKLOADS = {
  Postmark: `printf '${postmarkInput}' | postmark | grep -q 'created'`,
  'Bonnie++': 'bonnie++ -d . -s 48 -r 24 -n 0 -f -u 0:0 -q',
  fio: `fio --direct=1 --filename=fio --size=32m ${FIO_JOBS}`,
  'source-tree copy': 'cp -a /tmp/tree tree',
};

export const WORKLOAD_NAMES = Object.keys(WORKLOADS);

/** Shell that runs them in `folder`. `label` tells several runs in one guest apart. */
export function workloadScript(folder, label = 'run', names = WORKLOAD_NAMES) {
  const timed = names.map(
    (name) => `mkdir ${folder}/work; cd ${folder}/work; sync
read began _ </proc/uptime
${WORKLOADS[name]} >/dev/null 2>&1 && sync && read ended _ </proc/uptime &&
  echo "timed [${label}] [${name}] $began $ended"
cd /; rm -r ${folder}/work`,
  );
  return [
    '[ -d /tmp/tree ] || { mkdir -p /tmp/tree; tar -xf /usr/bin/source-tree.tar -C /tmp/tree; fio --version; }',
    ...timed,
  ].join('\n');
}

/** The best seconds of each workload with this label. One that failed is an error. */
export function parseWorkloads(text, label = 'run') {
  const timings = [...text.matchAll(/timed \[(.+?)\] \[(.+?)\] ([\d.]+) ([\d.]+)/g)];
  return Object.fromEntries(
    WORKLOAD_NAMES.map((name) => {
      const seconds = timings
        .filter((timing) => timing[1] === label && timing[2] === name)
        .map((timing) => timing[4] - timing[3]);
      if (seconds.length === 0) throw new Error(`${name} did not finish on ${label}:\n${text.slice(-2000)}`);
      return [name, Math.min(...seconds)];
    }),
  );
}
