// The peer for arriving: plain QEMU, which loads the same suspended machine from one zstd file before it runs.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream, createWriteStream } from 'node:fs';
import { chmod, stat } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { ignoreEvents } from '../../src/common/events.ts';
import { MiB } from '../../src/common/sizes.ts';
import { exportVm } from '../../src/transfer/export-vm.ts';
import { prepareMachineFiles } from '../../src/visit/machine-files.ts';
import { SavedGuest } from '../../src/visit/memory/resume.ts';
import { makeRuntimeFolder } from '../../src/visit/private-files.ts';
import { hardwareOf } from '../../src/visit/readiness.ts';
import { releaseBalloon } from '../../src/vm/balloon.ts';
import { machineArguments } from '../../src/vm/command-line.ts';
import { Inheritance } from '../../src/vm/confined.ts';
import { blockdevOption } from '../../src/vm/overlay.ts';
import { startQemu } from '../../src/vm/qemu.ts';
import { eventually } from '../support/patience.ts';
import { scratchFolder } from '../support/scratch.ts';
import { secondsOf } from './report.ts';

/** A QEMU with the version's hardware and a raw disk, waiting for a migration. */
async function waitingQemu(vault, version, disk, resources) {
  const options = { vault, plan: { version }, surroundings: { runtimeFolder: '/dev/shm' }, emit: ignoreEvents };
  const hardware = hardwareOf(version);
  const folder = resources.adopt(await makeRuntimeFolder('/dev/shm'), (made) => made.remove());
  const files = await prepareMachineFiles(options, hardware, folder, resources);
  const inheritance = new Inheritance();
  const descriptors = {
    serial: inheritance.add('socket'),
    agent: inheritance.add('socket'),
    memory: inheritance.add(files.memory.fd),
    firmwareVariables: files.firmwareVariables && inheritance.add(files.firmwareVariables.fd),
    tpm: files.tpm && inheritance.add(files.tpm.control),
  };
  const surroundings = { display: { kind: 'none' }, sound: 'none', network: 'isolated' };
  const machine = { hardware, disks: ['disk0'], accelerator: 'tcg', resuming: true, ...surroundings };
  const drive = blockdevOption({ driver: 'file', filename: disk, 'node-name': 'disk0', discard: 'unmap' });
  const qemu = await startQemu([...drive, ...machineArguments(machine, descriptors)], inheritance, {});
  resources.defer(() => qemu.kill());
  files.tpm?.control.destroy();
  return { qmp: qemu.qmp, serial: qemu.socket(descriptors.serial), socket: join(folder.path, 'state'), options, files };
}

const migrationEnd = (qmp) => qmp.next('MIGRATION', ({ status }) => status === 'completed');

/** Turns the version into QEMU's own kind of file: one migration stream with all the memory, through zstd. */
async function writeStream(vault, version, disk, path) {
  await using resources = new AsyncDisposableStack();
  const { qmp, socket, options, files } = await waitingQemu(vault, version, disk, resources);
  await (await SavedGuest.read(options, files.memory)).loadInto(qmp, socket);
  const server = resources.use(createServer().listen(`${socket}-out`));
  await once(server, 'listening');
  await chmod(`${socket}-out`, 0o666);
  const connected = once(server, 'connection');
  await qmp.execute('migrate-set-capabilities', { capabilities: [{ capability: 'x-ignore-shared', state: false }] });
  await qmp.execute('migrate-set-parameters', { 'max-bandwidth': 2 ** 40 });
  await qmp.execute('migrate', { uri: `unix:${socket}-out` });
  const [migration] = await connected;
  const zstd = spawn('zstd', ['-T0']);
  await Promise.all([pipeline(migration, zstd.stdin), pipeline(zstd.stdout, createWriteStream(path))]);
}

async function* atRate(path, bytesPerSecond) {
  const started = performance.now();
  let bytes = 0;
  for await (const piece of createReadStream(path, { highWaterMark: MiB })) {
    bytes += piece.length;
    await sleep(Math.max(0, started + (1000 * bytes) / bytesPerSecond - performance.now()));
    yield piece;
  }
}

/** From QEMU's start to the first answer of the guest's shell. Only the stream is slowed down, not the disk. */
export async function peerArrival(vault, version, bytesPerSecond) {
  const [disk, stream] = ['disk.raw', 'memory.zst'].map((name) => join(scratchFolder(), name));
  await exportVm(vault, version, disk);
  await writeStream(vault, version, disk, stream);
  await using resources = new AsyncDisposableStack();
  const seconds = await secondsOf(async () => {
    const { qmp, serial, socket } = await waitingQemu(vault, version, disk, resources);
    await qmp.execute('migrate-set-capabilities', { capabilities: [{ capability: 'events', state: true }] });
    const loaded = migrationEnd(qmp);
    await qmp.execute('migrate-incoming', { uri: `unix:${socket}` });
    const zstd = spawn('zstd', ['-d']);
    zstd.stdout.pipe(connect(socket).on('error', () => {}));
    await Promise.all([pipeline(atRate(stream, bytesPerSecond), zstd.stdin), loaded]);
    await releaseBalloon(qmp, hardwareOf(version).memory);
    await qmp.execute('cont');
    let printed = '';
    serial.on('data', (data) => (printed += data)).write('echo answer-$((6 * 7))\n');
    await eventually(() => printed.includes('answer-42'));
  });
  return { seconds, bytes: (await stat(stream)).size };
}
