// The write log on modelled cheap flash, and unthrottled. docs/benchmarks/log.md has the method.
import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { WriteLog } from '../../src/block/log/write-log.ts';
import { loggedExport } from '../../src/block/logged-disks.ts';
import { fileDevice } from '../../src/common/devices.ts';
import { connectNbd } from '../../src/common/nbd/client.ts';
import { totalLength } from '../../src/common/ranges.ts';
import { GiB, KiB, MiB, alignUp } from '../../src/common/sizes.ts';
import { tool } from '../../src/common/tools.ts';
import { fio, nbdUri, withQemuNbd, withServer } from '../support/block/nbd.ts';
import { TRACES, generateTrace } from '../support/block/phone-traces.ts';
import { seeded } from '../support/random.ts';
import { scratchFolder } from '../support/scratch.ts';
import { median } from './median.ts';
import { benchmarkReport } from './report.ts';

const FLASH = { bytesPerSecond: 12e6, perWrite: 0.0005, perJump: 0.01 };
const PUBLISHED = { contacts: '17×', mail: '5×' };
const quick = process.argv.includes('quick');
const report = benchmarkReport('log');
const folder = scratchFolder();
const noise = seeded('log').bytes(MiB);
const key = noise.subarray(0, 32);

/** A device in RAM that prices every write. Zeroing, which a filesystem does without writing the bytes, is free. */
function modelledFlash(size) {
  const bytes = Buffer.alloc(size);
  let next = 0;
  const device = {
    size,
    bytes,
    seconds: 0,
    read: async (offset, length) => Buffer.from(bytes.subarray(offset, offset + length)),
    async write(offset, data) {
      device.seconds += data.length / FLASH.bytesPerSecond + FLASH.perWrite + (offset === next ? 0 : FLASH.perJump);
      next = offset + data.copy(bytes, offset);
    },
    zero: async ({ offset, length }) => void bytes.fill(0, offset, offset + length),
    flush: async () => {},
  };
  return device;
}

/** Returns the modelled seconds that the trace costs the device below `disk`. */
async function replay(trace, disk, device) {
  const before = device.seconds;
  for (const { offset, length, barrier } of trace) {
    await disk.write(offset, noise.subarray(0, length));
    if (barrier) await disk.flush();
  }
  await disk.flush();
  return device.seconds - before;
}

async function logOnFlash(size, makeRoom) {
  const device = modelledFlash(alignUp(size, MiB));
  return { device, log: await WriteLog.create(device, key, { label: 'bench', makeRoom }) };
}

async function replayOnQcow2(trace, diskSize) {
  const device = modelledFlash(2 * diskSize);
  await tool`qemu-img create -f qcow2 ${join(folder, 'empty.qcow2')} ${diskSize}`;
  readFileSync(join(folder, 'empty.qcow2')).copy(device.bytes);
  return withServer({ '': device }, (below) =>
    withQemuNbd(['-f', 'qcow2', nbdUri(below)], async (socket) => {
      const client = await connectNbd(socket);
      return replay(trace, client, device).finally(client.close);
    }),
  );
}

async function priceTrace(name) {
  const diskSize = 256 * MiB;
  const trace = generateTrace(name, diskSize);
  const limit =
    totalLength(trace) / FLASH.bytesPerSecond + trace.filter(({ barrier }) => barrier).length * FLASH.perWrite;
  const { log, device } = await logOnFlash(1.12 * diskSize);
  const logged = await replay(trace, log, device);
  const flatDevice = modelledFlash(diskSize);
  const flat = await replay(trace, flatDevice, flatDevice);
  const qcow2 = await replayOnQcow2(trace, diskSize);
  const detail = `${logged.toFixed(2)} s, limit ${limit.toFixed(2)} s`;
  report.add(`${name}: log over the model's limit`, logged / limit, { atMost: 1.25, detail });
  report.add(`${name}: flat file over log`, flat / logged, {
    detail: `${flat.toFixed(1)} s; published ${PUBLISHED[name]}`,
  });
  report.add(`${name}: qcow2 over log`, qcow2 / logged, { detail: `${qcow2.toFixed(1)} s` });
}

/** One pass is too short to fill the log, so that cleaning would not even start. */
async function priceCleaning(name, what, { diskSize, passes, startFull, folding }) {
  const trace = Array(passes).fill(generateTrace(name, diskSize)).flat();
  let folds = 0;
  const { log, device } = await logOnFlash(1.12 * diskSize, folding && (() => log.fold(async () => folds++)));
  for (let offset = 0; startFull && offset < diskSize; offset += MiB) await log.write(offset, noise);
  await log.flush();
  const detail = `${((await replay(trace, log, device)) / passes).toFixed(2)} s a pass, ${folds} folds`;
  report.add(`${name}: added by cleaning, ${what}`, (100 * log.cleaner.movedBytes) / totalLength(trace), {
    unit: '%',
    atMost: folding ? 3 : undefined,
    detail,
  });
}

async function raceLuks(iodepth) {
  const size = 512 * MiB;
  const job = { rw: 'randwrite', bs: '4k', iodepth, size, io_size: (quick ? 32 : 128) * MiB, end_fsync: 1 };
  const iopsOf = async (socket) => (await fio(nbdUri(socket), job)).write.iops;
  const [secret, luks] = [['--object', 'secret,id=key,data=benchmark'], join(folder, 'luks.img')];
  await tool`qemu-img create ${secret} -f luks -o key-secret=key,iter-time=10 ${luks} ${size}`;
  const [ours, theirs] = [[], []];
  for (let round = 0; round < 3; round++) {
    await using file = await open(join(folder, 'log.img'), 'w+');
    await file.truncate(size);
    const log = await WriteLog.create(fileDevice(file, size), key, { label: 'bench' });
    ours.push(await withServer({ '': loggedExport(log, { size }, 0) }, iopsOf));
    await log.close();
    theirs.push(
      await withQemuNbd([...secret, '--image-opts', `driver=luks,key-secret=key,file.filename=${luks}`], iopsOf),
    );
  }
  const detail = `${Math.round(median(ours))} against ${Math.round(median(theirs))} writes a second`;
  report.add(`4 KiB random writes, ${iodepth} at once, over qemu-nbd on LUKS`, median(ours) / median(theirs), {
    atLeast: 0.7,
    detail,
  });
}

/** The worst case: the map is full, and every extent is in a record of its own. */
async function weighBlockMap() {
  setFlagsFromString('--expose-gc');
  const heapUsed = () => (runInNewContext('gc')(), process.memoryUsage().heapUsed);
  const forgetful = {
    size: 4 * GiB,
    read: async (_, length) => Buffer.alloc(length),
    write: async () => {},
    flush: async () => {},
  };
  const log = await WriteLog.create(forgetful, key, { label: 'bench' });
  const before = heapUsed();
  for (let count = 0; count < 2 ** 18; count++) {
    await log.write(8 * GiB + ((count * 40_503) % 2 ** 18) * 8 * KiB, noise.subarray(0, 512));
    await log.flush();
  }
  report.add('Block map at its limit', (heapUsed() - before) / MiB, {
    unit: 'MiB',
    detail: `${log.map.count} extents`,
  });
}

for (const name of Object.keys(TRACES)) {
  await priceTrace(name);
  for (const folding of [true, undefined]) {
    const how = folding ? '' : ', folding off';
    await priceCleaning(name, `four passes over a 64 MiB disk${how}`, { diskSize: 64 * MiB, passes: 4, folding });
    await priceCleaning(name, `a 256 MiB disk first written whole${how}`, {
      diskSize: 256 * MiB,
      passes: 1,
      startFull: true,
      folding,
    });
  }
}
for (const iodepth of [1, 16]) await raceLuks(iodepth);
if (!quick) await weighBlockMap();
