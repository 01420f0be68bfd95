// A stored disk as the guest reads it: each chunk is fetched from the vault when it is first needed, and then kept.
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { checkBounds } from '../common/bounds.ts';
import { errorMessage } from '../common/errors.ts';
import { type Emit, ignoreEvents } from '../common/events.ts';
import { mergeRanges } from '../common/ranges.ts';
import { MiB } from '../common/sizes.ts';
import { CHUNK_SIZE, type PartReader } from '../vault/types.ts';
import { ChunkFile } from './cache/chunk-file.ts';
import { ChunkStore, type PartOf, noPart } from './cache/chunk-store.ts';
import { chunkSpan, joinPieces, rangesOf } from './cache/chunks.ts';
import { Demands } from './cache/demands.ts';
import { fillStore } from './cache/fill.ts';
import { ReadAhead } from './cache/read-ahead.ts';
import type { CacheOptions, DemandCache, FillOptions } from './types.ts';

const RAM_BEFORE_FILE = 16 * MiB;
/** Only the first 16 GiB that a guest reads are remembered. */
const MAX_WORKING_SET_CHUNKS = 2 ** 18;
const POLL_MS = 10;

function reportStop(emit: Emit, what: string, error: unknown): void {
  emit({ event: 'cache-stopped', message: `${what} (${errorMessage(error)})` });
}

/** The guest can do without the file, so its failures are only reported. */
async function createFile(options: CacheOptions, diskSize: number, emit: Emit): Promise<ChunkFile | undefined> {
  const { file, maxBytes, encrypt = false } = options;
  if (file === undefined) return undefined;
  const onFailure = (error: unknown): void =>
    reportStop(emit, 'The disk cache takes no more data, so the VM may be slower.', error);
  try {
    return await ChunkFile.create(file, diskSize, maxBytes, encrypt, onFailure);
  } catch (error) {
    onFailure(error);
    return undefined;
  }
}

export async function openDemandCache(source: PartReader, options: CacheOptions): Promise<DemandCache> {
  const { size } = source;
  const { maxAheadBytes = Infinity, emit = ignoreEvents } = options;
  const ramBytes = options.file ? RAM_BEFORE_FILE : options.maxBytes;
  const store = new ChunkStore(source, ramBytes, await createFile(options, size, emit), emit);
  const closing = store.closing.signal;
  setMaxListeners(0, closing);
  const readAhead = new ReadAhead();
  const demands = new Demands();
  const used = new Set<number>();

  function fetchForGuest(indexes: number[], partOf: PartOf): Promise<Buffer[]> {
    // A fetch that was joined may fail for a neighbouring chunk, which this read does not need.
    async function oneByOne(): Promise<Buffer[]> {
      const parts = await Promise.all(indexes.map((index) => store.fetch([index], partOf)));
      return parts.flat();
    }
    return demands.track(store.fetch(indexes, partOf).catch(oneByOne));
  }

  function lookAhead(first: number, end: number): void {
    const maxAhead = Math.floor(Math.min(store.ramChunks / 4, maxAheadBytes / CHUNK_SIZE));
    const span = readAhead.after(first, end, Math.min(store.pace.chunks, maxAhead));
    if (!span) return;
    const missing: number[] = [];
    for (let index = span[0]; index < span[1] && index * CHUNK_SIZE < size; index++) {
      if (!store.holds(index)) missing.push(index);
    }
    // If this fails, the guest's own read of those chunks will say why.
    if (missing.length > 0) fetchForGuest(missing, noPart).catch(() => {});
  }

  async function read(offset: number, length: number): Promise<Buffer> {
    checkBounds(offset, length, size);
    const [first, end] = chunkSpan({ offset, length });
    const startIn = (index: number): number => Math.max(0, offset - index * CHUNK_SIZE);
    const endIn = (index: number): number => Math.min(CHUNK_SIZE, offset + length - index * CHUNK_SIZE);
    const partOf: PartOf = (chunk, index) => chunk.subarray(startIn(index), endIn(index));

    const lookups: ReturnType<ChunkStore['cached']>[] = [];
    for (let index = first; index < end; index++) {
      if (used.size < MAX_WORKING_SET_CHUNKS) used.add(index);
      lookups.push(store.cached(index, startIn(index), endIn(index) - startIn(index)));
    }
    const pieces = await Promise.all(lookups);
    const missing = pieces.flatMap((piece, nth) => (piece ? [] : [first + nth]));
    // The guest's own chunks are asked for before any guess.
    const fetching = missing.length > 0 ? fetchForGuest(missing, partOf) : [];
    lookAhead(first, end);
    const fetched = await fetching;
    for (const [nth, index] of missing.entries()) pieces[index - first] = fetched[nth];
    return joinPieces(pieces.filter((piece) => piece !== undefined));
  }

  async function fill(fillOptions: FillOptions): Promise<void> {
    const mayFetch = (lullMs: number): boolean => demands.isQuietFor(lullMs) && !fillOptions.isPaused?.();
    async function waitForTurn(lullMs: number): Promise<void> {
      while (!mayFetch(lullMs) && !closing.aborted) await sleep(POLL_MS);
    }
    try {
      await fillStore(store, fillOptions, waitForTurn);
    } catch (error) {
      if (!closing.aborted) reportStop(emit, 'Fetching the disk ahead of the VM has stopped.', error);
    }
  }

  return {
    size,
    read,
    dataRanges: (within) => store.dataRanges(within),
    damagedRanges: () => store.damage.ranges,
    fill,
    workingSet: () => rangesOf(used, size),
    readRanges: () => mergeRanges(rangesOf(used, size)),
    rebase: (newSource, changed) => store.rebase(newSource, changed),
    async useFile(fileOptions) {
      const file = await createFile(fileOptions, size, emit);
      if (closing.aborted) await file?.close();
      else if (file) await store.useFile(file, RAM_BEFORE_FILE);
    },
    async close() {
      store.closing.abort();
      await store.file?.close();
    },
  };
}
