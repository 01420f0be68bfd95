// Reading the file on tmpfs that is the guest's memory.
import type { FileHandle } from 'node:fs/promises';
import * as z from 'zod/mini';
import { chunksOf, rangesOf } from '../../block/cache/chunks.ts';
import type { Range } from '../../common/ranges.ts';
import { MiB } from '../../common/sizes.ts';
import { tool } from '../../common/tools.ts';
import { inBatches } from '../../vault/concurrency.ts';
import { CHUNK_SIZE } from '../../vault/types.ts';

const CHUNKS_PER_WINDOW = 64;
/** Reading this many zeros takes about as long as asking where they are. */
const WORTH_SKIPPING = 128 * MiB;
const STAT_BLOCK = 512;

const mapSchema = z.array(z.object({ start: z.number(), length: z.number(), data: z.boolean(), zero: z.boolean() }));

export interface Window {
  chunks: number[];
  /** Those chunks, end to end. */
  data: Buffer;
}

/** Node cannot seek to a file's holes, so qemu-img does. */
async function allocatedRanges(file: FileHandle): Promise<Range[]> {
  const path = `/proc/${process.pid}/fd/${file.fd}`;
  const { stdout } = await tool`qemu-img map --force-share --output=json -f raw ${path}`;
  const extents = mapSchema.parse(JSON.parse(stdout)).filter(({ data, zero }) => data || !zero);
  return extents.map(({ start, length }) => ({ offset: start, length }));
}

/**
 * The chunks that are not holes, in order. Whoever writes to a page, be it the guest, KVM or a device, makes the kernel
 * allocate it first, so a hole is sure to hold zeros.
 */
export async function allocatedChunks(file: FileHandle, size: number): Promise<number[]> {
  const whole = [{ offset: 0, length: size }];
  const holeBytes = size - (await file.stat()).blocks * STAT_BLOCK;
  const ranges = holeBytes < WORTH_SKIPPING ? whole : await allocatedRanges(file).catch(() => whole);
  return [...new Set(chunksOf(ranges))];
}

async function readWindow(file: FileHandle, chunks: number[], buffer: Buffer): Promise<Window> {
  const reads: Promise<boolean>[] = [];
  let filled = 0;
  for (const { offset, length } of rangesOf(chunks, Infinity)) {
    reads.push(file.read(buffer, filled, length, offset).then(({ bytesRead }) => bytesRead === length));
    filled += length;
  }
  // The caller may close the file as soon as this fails, so no read may outlast it.
  await Promise.allSettled(reads);
  if ((await Promise.all(reads)).includes(false)) throw new Error("The guest's memory could not be read whole.");
  return { chunks, data: buffer.subarray(0, filled) };
}

/** Each window is read while the one before it is looked at, and is valid until the next is asked for. */
export async function* windowsOf(file: FileHandle, chunks: number[]): AsyncGenerator<Window> {
  const newBuffer = (): Buffer => Buffer.allocUnsafeSlow(CHUNKS_PER_WINDOW * CHUNK_SIZE);
  let [filling, spare] = [newBuffer(), newBuffer()];
  let reading: Promise<Window> | undefined;
  try {
    for (const batch of inBatches(chunks, CHUNKS_PER_WINDOW)) {
      const ready = await reading;
      reading = readWindow(file, batch, filling);
      // Its failure is reported when it is awaited, which may be much later.
      reading.catch(() => {});
      [filling, spare] = [spare, filling];
      if (ready) yield ready;
    }
    if (reading) yield await reading;
  } finally {
    await Promise.allSettled([reading]);
  }
}
