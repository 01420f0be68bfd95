import { checkBounds } from '../../common/bounds.ts';
import { discard } from '../../common/discard.ts';
import { type Range, endOf, intersectRanges, mergeRanges, rangesWithin } from '../../common/ranges.ts';
import { type BlobRef, addressKey, compareAddresses } from '../address.ts';
import type { Blobs, Scattered } from '../blobs/blobs.ts';
import { PAGES_PER_CHUNK, type Transfer } from '../blobs/jobs.ts';
import { LANES, expectWork } from '../blobs/pool.ts';
import { inBatches, inParallel } from '../concurrency.ts';
import { damaged } from '../errors.ts';
import { CHUNK_SIZE, PAGE_SIZE, type PartReader } from '../types.ts';
import { ZERO, pageOf } from './nodes.ts';
import type { Placed, Root, Trees } from './trees.ts';

const BLOBS_PER_BATCH = 64;
/** How many chunks are put into pack order at a time, which bounds the memory used. */
const CHUNKS_PER_SORT = 16384;

interface Piece extends Transfer {
  blob: BlobRef;
}

/** The stretches of blobs that make up some chunks, cut to `window`. */
function piecesOf(placed: Placed[], window: Range): Piece[] {
  const pieces: Piece[] = [];
  for (const [chunk, entry] of placed) {
    for (let page = 0; page < PAGES_PER_CHUNK; page++) {
      const start = chunk * CHUNK_SIZE + page * PAGE_SIZE;
      const offset = Math.max(start, window.offset);
      const length = Math.min(start + PAGE_SIZE, endOf(window)) - offset;
      const from = length > 0 && pageOf(entry, page);
      if (!from) continue;
      const at = from.page * PAGE_SIZE + offset - start;
      const last = pieces.at(-1);
      if (last?.blob === from.blob && endOf(last) === offset && last.at + last.length === at) last.length += length;
      else pieces.push({ blob: from.blob, offset, length, at });
    }
  }
  return pieces;
}

/** Where these chunks are not zeros. Every resume waits for this, so a full chunk is not looked at page by page. */
function usedRangesOf(placed: Placed[]): Range[] {
  return placed.flatMap(([chunk, { pages }]) => {
    const offset = chunk * CHUNK_SIZE;
    if (!pages.includes(ZERO)) return [{ offset, length: CHUNK_SIZE }];
    return pages.flatMap((from, page) =>
      from === ZERO ? [] : [{ offset: offset + page * PAGE_SIZE, length: PAGE_SIZE }],
    );
  });
}

function byBlob(pieces: Piece[]): Scattered[] {
  const blobs = new Map<string, Scattered>();
  for (const { blob, offset, length, at } of pieces) {
    const key = addressKey(blob);
    const scattered = blobs.get(key) ?? { ...blob, writes: [] };
    blobs.set(key, scattered);
    scattered.writes.push({ offset, length, at });
  }
  return [...blobs.values()];
}

function copyPiece(blob: Buffer | undefined, { at, length }: Transfer, into: Buffer, to: number): void {
  if (blob?.copy(into, to, at, at + length) !== length) throw damaged('A map names a page that its blob lacks.');
}

export class TreeReader implements PartReader {
  readonly size: number;
  readonly root: Root;
  readonly #trees: Trees;
  readonly #blobs: Blobs;

  constructor(trees: Trees, blobs: Blobs, root: Root, size: number) {
    this.#trees = trees;
    this.#blobs = blobs;
    this.root = root;
    this.size = size;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkBounds(offset, length, this.size);
    const pieces = (await Array.fromAsync(this.#pieces({ offset, length }))).flat();
    const blobs = byBlob(pieces);
    // Whoever reads less than a chunk will soon want the rest of it; larger reads would only churn the cache.
    const isCached = length < CHUNK_SIZE;
    const plain = await (isCached ? this.#blobs.readCached(blobs) : this.#blobs.read(blobs));
    const isOneWholeBlob = pieces.length === 1 && pieces[0]?.length === length && plain[0]?.length === length;
    if (isOneWholeBlob && !isCached) return plain[0] as Buffer;
    const data = Buffer.allocUnsafeSlow(length);
    let filled = 0;
    for (const piece of pieces) {
      data.fill(0, filled, piece.offset - offset);
      filled = endOf(piece) - offset;
    }
    for (const [index, { writes }] of blobs.entries()) {
      for (const write of writes) copyPiece(plain[index], write, data, write.offset - offset);
      if (!isCached) discard(plain[index]);
    }
    return data.fill(0, filled);
  }

  async readChunks(chunks: number[], into: Buffer): Promise<void> {
    const entries = await this.#trees.lookUp(this.root, chunks);
    // Each chunk is placed at its slot, so that the pieces' offsets are those in `into`.
    const placed = entries.flatMap((entry, slot): Placed[] => (entry ? [[slot, entry]] : []));
    const length = chunks.length * CHUNK_SIZE;
    const blobs = byBlob(piecesOf(placed, { offset: 0, length }));
    expectWork(length);
    const plain = await this.#blobs.read(blobs);
    into.fill(0, 0, length);
    for (const [index, { writes }] of blobs.entries()) {
      for (const write of writes) copyPiece(plain[index], write, into, write.offset);
      discard(plain[index]);
    }
  }

  async dataRanges(within: Range = { offset: 0, length: this.size }): Promise<Range[]> {
    const ranges: Range[][] = [];
    for (const window of intersectRanges([within], [{ offset: 0, length: this.size }])) {
      for await (const placed of this.#entries(window)) {
        ranges.push(rangesWithin(mergeRanges(usedRangesOf(placed)), window));
      }
    }
    return mergeRanges(ranges.flat());
  }

  async *batchesInPackOrder(): AsyncIterable<Range[]> {
    for await (const blobs of this.#inPackOrder()) {
      const writes = blobs.flatMap((blob) => blob.writes);
      for (const batch of inBatches(writes, BLOBS_PER_BATCH * CHUNK_SIZE, ({ length }) => length))
        yield mergeRanges(batch);
    }
  }

  async copyTo(fd: number, onBytes?: (bytes: number) => void): Promise<void> {
    expectWork(this.root?.storedBytes ?? 0);
    for await (const blobs of this.#inPackOrder()) {
      await inParallel(inBatches(blobs, BLOBS_PER_BATCH), LANES, async (batch) => {
        await this.#blobs.scatter(batch, fd);
        onBytes?.(batch.flatMap(({ writes }) => writes).reduce((sum, { length }) => sum + length, 0));
      });
    }
  }

  #entries(window: Range): AsyncGenerator<Placed[]> {
    const [first, end] = [Math.floor(window.offset / CHUNK_SIZE), Math.ceil(endOf(window) / CHUNK_SIZE)];
    return this.#trees.entries(this.root, first, end);
  }

  async *#pieces(window: Range): AsyncGenerator<Piece[]> {
    for await (const placed of this.#entries(window)) yield piecesOf(placed, window);
  }

  /** Segments are numbered as they are written, and gc keeps neighbours together, so address order is pack order. */
  async *#inPackOrder(): AsyncGenerator<Scattered[]> {
    let gathered: Piece[] = [];
    for await (const pieces of this.#pieces({ offset: 0, length: this.size })) {
      gathered = gathered.concat(pieces);
      if (gathered.length >= CHUNKS_PER_SORT) yield byBlob(gathered.splice(0)).sort(compareAddresses);
    }
    yield byBlob(gathered).sort(compareAddresses);
  }
}
