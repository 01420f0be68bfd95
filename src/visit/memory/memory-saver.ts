import { createCipheriv, randomBytes } from 'node:crypto';
import type { FileHandle } from 'node:fs/promises';
import { chunkIn, chunksOf, rangesOf } from '../../block/cache/chunks.ts';
import { fileDevice } from '../../common/devices.ts';
import { type Emit, trackProgress } from '../../common/events.ts';
import { CHUNK_SIZE, type Draft, type PartUpdate } from '../../vault/types.ts';
import { type Window, allocatedChunks, windowsOf } from './memory-file.ts';

const ZEROS = Buffer.alloc(CHUNK_SIZE);
/** The fingerprint of a chunk of zeros. */
const ZERO = '';
const NONCE = Buffer.alloc(12);
/** A chunk that changed again after it was sent ahead must stand still this many times as long before the next time. */
const PATIENCE_FACTOR = 4;
const MOST_LOOKS = 255;

export interface TrickleOptions {
  signal?: AbortSignal;
  /** Nothing is sent until this many bytes are due. */
  leastBytes?: number;
}

export interface SaveOptions {
  /** Chunks that never reached the file, and stay as the draft has them. */
  absent?: ReadonlySet<number>;
  /** Chunks whose changes are to lie side by side. */
  order?: number[];
}

/**
 * Brings a draft's `memory` up to date with the guest's. No tracker of writes is trusted: every chunk that is not a
 * hole is read, and compared with a fingerprint of what the draft holds. GMAC under a key that never leaves this object
 * is several times faster than the vault's hash, and no guest can make two chunks collide.
 */
export class MemorySaver {
  readonly #file: FileHandle;
  readonly #size: number;
  readonly #draft: Draft;
  readonly #key = randomBytes(16);
  /** The fingerprint of each chunk in the draft; where there is none, the vault compares. */
  readonly #inDraft: (string | undefined)[];
  /** The fingerprint of each chunk at the last look. */
  readonly #lastSeen: (string | undefined)[];
  /** For how many looks each chunk has stood still. */
  readonly #stillLooks: Uint8Array;
  readonly #timesSent: Uint8Array;

  constructor(file: FileHandle, size: number, draft: Draft) {
    const chunks = size / CHUNK_SIZE;
    this.#file = file;
    this.#size = size;
    this.#draft = draft;
    this.#inDraft = Array.from({ length: chunks });
    this.#lastSeen = Array.from({ length: chunks });
    this.#stillLooks = new Uint8Array(chunks);
    this.#timesSent = new Uint8Array(chunks);
  }

  /** Tells it what the draft holds in a chunk, which spares the vault that comparison. */
  noteInDraft(chunk: number, data: Buffer): void {
    this.#inDraft[chunk] = this.#fingerprint(data);
  }

  /** While the guest runs. With `settledOnly`, chunks that are still changing wait. Returns the bytes sent. */
  async trickle(settledOnly: boolean, { signal, leastBytes = 0 }: TrickleOptions = {}): Promise<number> {
    const isDue = (chunk: number): boolean => this.#differs(chunk) && (!settledOnly || this.#isSettled(chunk));
    await this.#lookAtAll(signal);
    const { changed, zeroed } = this.#sorted(this.#allChunks().filter(isDue));
    if (changed.length * CHUNK_SIZE < leastBytes) return 0;
    await this.#send(zeroed, { source: this.#wholeFile() });
    let sentChunks = 0;
    for await (const window of windowsOf(this.#file, changed)) {
      signal?.throwIfAborted();
      // The draft must get the very bytes that were fingerprinted, whatever the guest has done since the first look.
      this.#lookAt(window);
      const due = window.chunks.filter(isDue);
      await this.#send(due, { source: this.#copyOf(window) });
      sentChunks += due.length;
    }
    return sentChunks * CHUNK_SIZE;
  }

  /** While the guest runs: stores these chunks once more, side by side. Yields those that it has done, as it goes. */
  async *gather(chunks: number[]): AsyncGenerator<number[]> {
    for await (const window of windowsOf(this.#file, chunks)) {
      this.#lookAt(window);
      await this.#send(window.chunks, { source: this.#copyOf(window), order: window.chunks, anew: true });
      yield window.chunks;
    }
  }

  /** Once the guest has stopped. */
  async save(emit: Emit, { absent = new Set(), order }: SaveOptions = {}): Promise<void> {
    await this.#lookAtAll();
    const chunks = this.#allChunks().filter((chunk) => this.#differs(chunk) && !absent.has(chunk));
    const advance = trackProgress(emit, 'Saving memory', this.#sorted(chunks).changed.length * CHUNK_SIZE);
    await this.#send(chunks, { source: this.#wholeFile(), fd: this.#file.fd, order, onBytes: advance });
    advance(Infinity);
  }

  #allChunks(): number[] {
    return [...this.#lastSeen.keys()];
  }

  #differs(chunk: number): boolean {
    return this.#lastSeen[chunk] !== this.#inDraft[chunk];
  }

  #isSettled(chunk: number): boolean {
    const looksNeeded = Math.min(MOST_LOOKS, PATIENCE_FACTOR ** (this.#timesSent[chunk] ?? 0));
    return (this.#stillLooks[chunk] ?? 0) >= looksNeeded;
  }

  #sorted(chunks: number[]): { changed: number[]; zeroed: number[] } {
    const isZeros = (chunk: number): boolean => this.#lastSeen[chunk] === ZERO;
    return { changed: chunks.filter((chunk) => !isZeros(chunk)), zeroed: chunks.filter(isZeros) };
  }

  async #lookAtAll(signal?: AbortSignal): Promise<void> {
    const allocated = await allocatedChunks(this.#file, this.#size);
    const isAllocated = new Uint8Array(this.#lastSeen.length);
    for (const chunk of allocated) isAllocated[chunk] = 1;
    for (let chunk = 0; chunk < isAllocated.length; chunk++) {
      this.#stillLooks[chunk] = Math.min(MOST_LOOKS, (this.#stillLooks[chunk] ?? 0) + 1);
      if (!isAllocated[chunk]) this.#see(chunk, ZERO);
    }
    for await (const window of windowsOf(this.#file, allocated)) {
      signal?.throwIfAborted();
      this.#lookAt(window);
    }
  }

  #lookAt({ chunks, data }: Window): void {
    for (const [slot, chunk] of chunks.entries()) this.#see(chunk, this.#fingerprint(chunkIn(data, slot)));
  }

  #see(chunk: number, fingerprint: string): void {
    if (fingerprint !== this.#lastSeen[chunk]) this.#stillLooks[chunk] = 0;
    this.#lastSeen[chunk] = fingerprint;
  }

  #fingerprint(chunk: Buffer): string {
    if (chunk.equals(ZEROS)) return ZERO;
    const mac = createCipheriv('aes-128-gcm', this.#key, NONCE).setAAD(chunk);
    mac.final();
    return mac.getAuthTag().toString('latin1');
  }

  #wholeFile(): PartUpdate['source'] {
    return fileDevice(this.#file, this.#size);
  }

  /** A source of the window's chunks alone. */
  #copyOf({ chunks, data }: Window): PartUpdate['source'] {
    const dataOf = (chunk: number): Buffer => {
      const slot = chunks.indexOf(chunk);
      if (slot < 0) throw new RangeError(`Chunk ${chunk} of the memory is not in the window.`);
      return chunkIn(data, slot);
    };
    const read = async (offset: number, length: number): Promise<Buffer> =>
      Buffer.concat([...chunksOf([{ offset, length }])].map(dataOf));
    return { size: this.#size, read };
  }

  /** Gives the draft these chunks as they were last seen. */
  async #send(chunks: number[], from: Omit<PartUpdate, 'changed' | 'zeroed'>): Promise<void> {
    if (chunks.length === 0) return;
    const { changed, zeroed } = this.#sorted(chunks);
    const rewritten = changed.filter((chunk) => this.#inDraft[chunk]);
    // After a failure, the draft may hold either content.
    for (const chunk of chunks) this.#inDraft[chunk] = undefined;
    const update = { ...from, changed: rangesOf(changed, this.#size), zeroed: rangesOf(zeroed, this.#size) };
    await this.#draft.update('memory', update);
    for (const chunk of chunks) this.#inDraft[chunk] = this.#lastSeen[chunk];
    for (const chunk of rewritten) this.#timesSent[chunk] = Math.min(MOST_LOOKS, (this.#timesSent[chunk] ?? 0) + 1);
  }
}
