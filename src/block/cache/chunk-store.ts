import { type Failure, withBackOff } from '../../common/back-off.ts';
import { discard } from '../../common/discard.ts';
import { errorCode, errorMessage } from '../../common/errors.ts';
import type { Emit } from '../../common/events.ts';
import { type Range, mergeRanges, rangesWithin } from '../../common/ranges.ts';
import { MiB } from '../../common/sizes.ts';
import { isZero } from '../../common/zeros.ts';
import { isBadSector, isDamage } from '../../vault/errors.ts';
import { CHUNK_SIZE, type PartReader } from '../../vault/types.ts';
import type { ChunkFile } from './chunk-file.ts';
import { chunkIn, chunkSpan, rangesOf } from './chunks.ts';
import { Damage } from './damage.ts';
import { Pace } from './pace.ts';

const MAX_FETCH = MiB;
/** If the cache file is this far behind the vault, what the guest reads passes it by. */
const MAX_UNWRITTEN = 16 * MiB;
const PAUSES = { firstMs: 50, longestMs: 3000 };

/** Picks what a reader wants of a chunk. */
export type PartOf = (chunk: Buffer, index: number) => Buffer;

export const noPart: PartOf = () => Buffer.alloc(0);

function passOverDamage(error: unknown): void {
  if (!isDamage(error)) throw error;
}

/** A disk's chunks, from RAM, the cache file or the vault. No chunk is fetched twice at once. */
export class ChunkStore {
  readonly pace = new Pace();
  readonly damage = new Damage();
  readonly closing = new AbortController();
  file: ChunkFile | undefined;
  ramChunks: number;
  source: PartReader;
  readonly #emit: Emit;
  /** Oldest first: by last use, or in front of a file by arrival, so that the chunks of one fetch leave together. */
  readonly #ram = new Map<number, Buffer>();
  readonly #fetching = new Map<number, Promise<Buffer>>();
  /** Chunks that will be freed as soon as they are in the file, so that their readers must take copies. */
  readonly #shortLived = new WeakSet<Buffer>();
  readonly #writes = new Set<Promise<void>>();
  #unwritten = 0;
  #unreachable = false;

  constructor(source: PartReader, ramBytes: number, file: ChunkFile | undefined, emit: Emit) {
    this.source = source;
    this.ramChunks = Math.floor(ramBytes / CHUNK_SIZE);
    this.file = file;
    this.#emit = emit;
  }

  get ramRoom(): number {
    return (this.ramChunks - this.#ram.size) * CHUNK_SIZE;
  }

  holds(index: number): boolean {
    return this.#ram.has(index) || this.file?.has(index) === true;
  }

  /** Part of a chunk, if it is cached. */
  cached(index: number, start: number, length: number): Buffer | Promise<Buffer | undefined> | undefined {
    const data = this.#ram.get(index);
    if (!data) return this.file?.has(index) ? this.file.read(index, start, length) : undefined;
    if (!this.file) {
      // Setting it anew moves it to the young end of the map.
      this.#ram.delete(index);
      this.#ram.set(index, data);
    }
    return data.subarray(start, start + length);
  }

  /** Fetches the chunks in as few reads as possible, joining any fetch that is under way, and returns `partOf` each. */
  async fetch(indexes: number[], partOf: PartOf): Promise<Buffer[]> {
    const started = performance.now();
    // A chunk may have arrived since the caller looked.
    const wanted = indexes.filter((index) => !this.#fetching.has(index) && !this.#ram.has(index));
    for (const range of rangesOf(wanted, this.source.size, MAX_FETCH)) this.#fetchRun(range);
    let withData = 0;
    const take = async (index: number): Promise<Buffer> => {
      const chunk = await ((this.#fetching.get(index) ?? this.#ram.get(index)) as Buffer | Promise<Buffer>);
      if (!isZero(chunk)) withData++;
      return this.#shortLived.has(chunk) ? Buffer.from(partOf(chunk, index)) : partOf(chunk, index);
    };
    const parts = await Promise.all(indexes.map(take));
    if (wanted.length === indexes.length) this.pace.measured(withData, performance.now() - started);
    return parts;
  }

  /** Brings chunks into the file, or without one into RAM. */
  async keep(indexes: number[]): Promise<void> {
    await this.written();
    const missing: number[] = [];
    for (const index of indexes) {
      const data = this.#ram.get(index);
      if (data) void this.#write(index, data);
      else if (!this.holds(index)) missing.push(index);
    }
    try {
      await this.fetch(missing, noPart);
    } catch (error) {
      if (!isDamage(error)) throw error;
      // One damaged chunk must not keep its neighbours out of the cache.
      for (const index of missing) await this.fetch([index], noPart).catch(passOverDamage);
    }
  }

  /** Where the disk may hold data. */
  dataRanges(within: Range = { offset: 0, length: this.source.size }): Promise<Range[]> {
    return this.damage.dataRanges((range) => this.patiently(() => this.source.dataRanges(range)), within);
  }

  /** Puts a file behind a store that had only RAM, and moves there what no longer fits into `ramBytes`. */
  async useFile(file: ChunkFile, ramBytes: number): Promise<void> {
    this.file = file;
    this.ramChunks = Math.floor(ramBytes / CHUNK_SIZE);
    for (const [index, data] of this.#ram) {
      if (this.#ram.size <= this.ramChunks || this.closing.signal.aborted) return;
      this.#ram.delete(index);
      await this.#write(index, data);
    }
  }

  async written(): Promise<void> {
    await Promise.all(this.#writes);
  }

  rebase(source: PartReader, changed: Range[]): void {
    this.source = source;
    this.#fetching.clear();
    this.damage.remove(changed);
    const merged = mergeRanges(changed);
    for (const range of merged) this.file?.drop(...chunkSpan(range));
    for (const index of this.#ram.keys()) {
      const hasChanged = rangesWithin(merged, { offset: index * CHUNK_SIZE, length: CHUNK_SIZE }).length > 0;
      if (hasChanged) this.#ram.delete(index);
    }
  }

  /** Repeats `work` for as long as the vault is unreachable, so that the guest waits instead of seeing an error. */
  patiently<Result>(work: () => Promise<Result>): Promise<Result> {
    const { signal } = this.closing;
    const shouldRetry = ({ error }: Failure): boolean => {
      if (errorCode(error) !== 'unreachable' || signal.aborted) return false;
      // A drive that answers with an error will go on doing so, and the vault has already tried twice.
      if (isBadSector(error)) return false;
      if (!this.#unreachable) this.#emit({ event: 'unreachable', message: `${errorMessage(error)} The VM waits.` });
      this.#unreachable = true;
      return true;
    };
    return withBackOff({ ...PAUSES, shouldRetry, signal }, async (attempt) => {
      const result = await work();
      if (this.#unreachable && attempt > 1) {
        this.#unreachable = false;
        this.#emit({ event: 'reachable', message: 'The vault can be reached again.' });
      }
      return result;
    });
  }

  async #readFromVault(range: Range): Promise<Buffer> {
    this.damage.refuseIfRecent(range);
    try {
      const data = await this.patiently(() => this.source.read(range.offset, range.length));
      this.damage.remove([range]);
      return data;
    } catch (error) {
      // A longer run does not tell which of its chunks is at fault.
      if (isDamage(error) && range.length <= CHUNK_SIZE) this.damage.add(range, error);
      throw error;
    }
  }

  /** Starts one read from the vault, and lists each of its chunks as being fetched. */
  #fetchRun(range: Range): void {
    const { source } = this;
    const [first, end] = chunkSpan(range);
    const run = this.#readFromVault(range).then((data) => {
      const mayWrite = source === this.source && this.#unwritten < MAX_UNWRITTEN;
      return { data, writing: mayWrite ? this.#write(first, data) : undefined };
    });
    for (let index = first; index < end; index++) {
      // Returns false after a rebase: this fetch is then no longer listed, and what it brings may be out of date.
      const unlist = (): boolean => this.#fetching.get(index) === fetched && this.#fetching.delete(index);
      const fetched: Promise<Buffer> = run.then(
        ({ data, writing }) => {
          const chunk = chunkIn(data, index - first);
          const isAloneAndFits = end - first === 1 && (this.file?.room ?? 0) >= CHUNK_SIZE;
          if (writing && isAloneAndFits) this.#freeAfter(writing.then(unlist), chunk);
          else if (unlist()) this.#remember(index, chunk);
          return chunk;
        },
        (error: unknown) => {
          unlist();
          throw error;
        },
      );
      this.#fetching.set(index, fetched);
    }
  }

  /** Left to the garbage collector, chunks that come one by one would halve the speed of scattered reads. */
  #freeAfter(stored: Promise<unknown>, chunk: Buffer): void {
    this.#shortLived.add(chunk);
    void stored.then(() => setImmediate(discard, chunk));
  }

  #remember(index: number, chunk: Buffer): void {
    // One view in steady use would keep the whole of a larger buffer alive.
    const needsCopy = !this.file && chunk.buffer.byteLength > CHUNK_SIZE;
    this.#ram.set(index, needsCopy ? Buffer.from(chunk) : chunk);
    const [oldest = index] = this.#ram.keys();
    if (this.#ram.size > this.ramChunks) this.#ram.delete(oldest);
  }

  #write(first: number, data: Buffer): Promise<void> | undefined {
    if (!this.file) return undefined;
    this.#unwritten += data.length;
    const write: Promise<void> = this.file.put(first, data).then(() => {
      this.#unwritten -= data.length;
      this.#writes.delete(write);
    });
    this.#writes.add(write);
    return write;
  }
}
