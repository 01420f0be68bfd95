// Brings a suspended guest's memory in while the guest already runs:
//  1. A chunk that the guest is waiting for is always fetched at once.
//  2. The chunks that it touched first last time are read in one sweep, and then the rest, whenever it is not waiting.
//  3. For the first seconds, those are held back until the guest touches them, which tells us the order for next time.
import { EventEmitter } from 'node:events';
import type { FileHandle } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { chunkIn } from '../../block/cache/chunks.ts';
import { Demands } from '../../block/cache/demands.ts';
import { Pace } from '../../block/cache/pace.ts';
import { fileDevice } from '../../common/devices.ts';
import { SojournError } from '../../common/errors.ts';
import { MiB } from '../../common/sizes.ts';
import { inBatches, inParallel } from '../../vault/concurrency.ts';
import { CHUNK_SIZE, type PartReader } from '../../vault/types.ts';
import type { SavedState } from '../../vm/postcopy/saved-state.ts';
import { PostcopySource } from '../../vm/postcopy/source.ts';
import type { Qmp } from '../../vm/qmp.ts';
import { impatiently } from '../disks/salvage.ts';
import type { ReadingOrder } from './first-touched.ts';
import { PageSender } from './page-sender.ts';
import { Staging } from './staging.ts';

const RECORDING_MS = 10_000;
const MOST_HELD_BACK = 512 * MiB;
/** The sweep makes large reads, which need fewer seeks, and so many that the stick works while others are decoded. */
const CHUNKS_PER_SWEEP = 128;
const SWEEP = { readsAtOnce: 4, lullMs: 0 };
/** Few enough for a slow server to send them before a rescue gives up. */
const CHUNKS_PER_COMPLETION = 64;
const CHUNKS_PER_HURRIED_READ = 32;
/** After one demand another usually follows, so the fill waits for a lull this long. */
const LULL_MS = 30;
const FILL = { readsAtOnce: 2, lullMs: LULL_MS };
/** Linux takes 20 s without progress for a lock-up. */
const STALL_MS = 10_000;
const STOP_PATIENCE_MS = 10_000;

function memoryUnavailable(): SojournError {
  const message = 'The VM cannot be suspended while it waits for memory that cannot be reached.';
  return new SojournError(
    'memory-unavailable',
    message,
    'Plug the stick back in or restore the network, and try again.',
  );
}

interface News {
  /** A chunk of the saved memory is about to reach the guest. `data` is only lent. */
  chunk: [chunk: number, data: Buffer];
  /** Whether the guest has been waiting long for the stick or the server. */
  stalled: [boolean];
  /** The guest cannot go on. */
  failed: [unknown];
  complete: [];
}

export interface Circumstances {
  /** Limits what is held back. */
  spareMemory: number;
  isOnServer: boolean;
}

export class LazyMemory extends EventEmitter<News> {
  /** Chunks with data that the guest has not been given. */
  readonly absent: Set<number>;
  readonly order: ReadingOrder;
  /** What `failed` reported, for whoever begins to listen later. */
  failure: unknown;
  readonly #reader: PartReader;
  readonly #stopping = new AbortController();
  readonly #staging: Staging;
  readonly #room: number;
  readonly #isOnServer: boolean;
  readonly #demands = new Demands();
  readonly #pace = new Pace();
  readonly #touched = new Set<number>();
  readonly #sweep: Promise<void>;
  #source: PostcopySource | undefined;
  #sender: PageSender | undefined;
  #finishing: Promise<void> | undefined;
  #isRecording = true;
  #stalledDemands = 0;

  /** Starts reading at once. */
  constructor(reader: PartReader, order: ReadingOrder, { spareMemory, isOnServer }: Circumstances) {
    super();
    this.absent = new Set([...order.sweep, ...order.rest]);
    this.#reader = reader;
    this.order = order;
    this.#isOnServer = isOnServer;
    this.#staging = new Staging(reader, this.#stopping.signal);
    // The guest's chunks of zeros take up no RAM yet, so that room is free as well.
    const zeroBytes = reader.size - this.absent.size * CHUNK_SIZE;
    this.#room = Math.min(MOST_HELD_BACK, spareMemory + zeroBytes);
    this.#sweep = this.#readAhead(inBatches(order.sweep, CHUNKS_PER_SWEEP), SWEEP);
    // `fill` reports the failure.
    this.#sweep.catch(() => {});
  }

  /** Whether QEMU still asks us for pages. */
  get isLoading(): boolean {
    return !this.#stopping.signal.aborted;
  }

  /** What to read first next time. A visit too short for a whole record keeps the rest of the old one. */
  get firstTouched(): number[] {
    return [...new Set([...this.#touched, ...(this.#isRecording ? this.order.firstTouched : [])])];
  }

  /** Loads the devices. Afterwards the guest only needs `cont`. */
  async attach(qmp: Qmp, socket: string, state: SavedState): Promise<void> {
    this.#source = await PostcopySource.open(qmp, socket, state, {
      onMissing: (offset) => {
        const chunk = Math.floor(offset / CHUNK_SIZE);
        const demand = this.#demand(chunk);
        // While chunks are held back, the guest waits for us at every first touch, and reading ahead would delay us.
        if (this.#isRecording) this.#demands.track(demand).catch(() => {});
        demand.catch((error: unknown) => this.#fail(error));
      },
      onBroken: (error) => this.#giveUp(error),
    });
    this.#sender = new PageSender(this.#source, this.#reader.size);
    await this.#source.devicesLoaded();
  }

  /** Brings in the rest. Call it when the guest starts to run. Resolves, and never fails, when the reading is over. */
  async fill(): Promise<void> {
    const reading = this.#sweep.then(() => this.#readAhead(this.#inShortReads(this.order.rest), FILL));
    Promise.all([reading, this.#recordThenRelease()])
      .then(() => this.#complete())
      .catch((error: unknown) => this.#fail(error));
    await Promise.allSettled([reading]);
  }

  /** QEMU answers nothing while its guest waits for a page. This fails with `memory-unavailable` if that lasts. */
  async unlessStalled(command: Promise<void>): Promise<void> {
    const answered = command.then(() => true);
    while (!(await Promise.race([answered, sleep(STOP_PATIENCE_MS, false, { ref: false })]))) {
      if (this.#stalledDemands > 0) throw memoryUnavailable();
    }
  }

  /** For a stopped guest: ends the loading without waiting for the `absent` chunks, which it has not touched. */
  async interrupt(): Promise<void> {
    this.#stopping.abort();
    this.#staging.clear();
    this.#finishing ??= this.#source?.finish();
    await this.#finishing;
  }

  /** After `interrupt`: writes the absent chunks into the memory file, so that the guest can run again. */
  async completeInto(file: FileHandle, { mayGiveUp = false } = {}): Promise<void> {
    const memory = fileDevice(file, this.#reader.size);
    for (const chunks of inBatches([...this.absent], CHUNKS_PER_COMPLETION)) {
      const data = Buffer.alloc(chunks.length * CHUNK_SIZE);
      const reading = this.#reader.readChunks(chunks, data);
      await (mayGiveUp ? impatiently(reading) : reading);
      for (const [slot, chunk] of chunks.entries()) {
        await memory.write(chunk * CHUNK_SIZE, chunkIn(data, slot));
        this.absent.delete(chunk);
      }
    }
  }

  close(): void {
    this.#stopping.abort();
    this.#staging.clear();
    this.#source?.close();
  }

  #fail(error: unknown): void {
    if (this.isLoading) this.#giveUp(error);
  }

  #giveUp(error: unknown): void {
    this.#stopping.abort();
    this.failure = error;
    this.emit('failed', error);
  }

  async #recordThenRelease(): Promise<void> {
    await sleep(RECORDING_MS, undefined, { signal: this.#stopping.signal });
    this.#isRecording = false;
    for (const chunk of this.absent) await this.#deliver(chunk);
  }

  async #complete(): Promise<void> {
    if (!this.isLoading) return;
    if (this.absent.size > 0) throw new Error("Some of the guest's memory was never loaded.");
    await this.interrupt();
    this.emit('complete');
  }

  /** A demand may have to wait for a read that is under way, so these are as large as arrive in a moment. */
  *#inShortReads(chunks: number[]): Generator<number[]> {
    let start = 0;
    while (start < chunks.length) {
      const fewest = this.#hurries ? CHUNKS_PER_HURRIED_READ : 1;
      const batch = chunks.slice(start, start + Math.max(fewest, this.#pace.chunks));
      start += batch.length;
      yield batch;
    }
  }

  #readAhead(batches: Iterable<number[]>, { readsAtOnce, lullMs }: typeof FILL): Promise<void> {
    return inParallel(batches, readsAtOnce, async (batch) => {
      while (this.#shouldYield(lullMs)) await sleep(LULL_MS, undefined, { signal: this.#stopping.signal });
      this.#stopping.signal.throwIfAborted();
      const started = performance.now();
      await this.#staging.fetch(batch);
      this.#pace.measured(batch.length, performance.now() - started);
      if (!this.#isRecording) for (const chunk of batch) await this.#deliver(chunk);
    });
  }

  /**
   * A guest that never stops asking would keep the fill waiting, and get all its memory the slowest way, chunk by
   * chunk. So after the first seconds the fill goes ahead regardless, unless a slow link could make each read a long
   * wait.
   */
  get #hurries(): boolean {
    return !this.#isRecording && !this.#isOnServer;
  }

  #shouldYield(lullMs: number): boolean {
    if (this.#isRecording && this.#staging.bytes >= this.#room) return true;
    if (lullMs === 0 || this.#hurries) return false;
    return !this.#demands.isQuietFor(lullMs);
  }

  async #demand(chunk: number): Promise<void> {
    if (chunk * CHUNK_SIZE >= this.#reader.size) return;
    if (this.absent.has(chunk)) {
      if (this.#isRecording) this.#touched.add(chunk);
      if (!this.#staging.has(chunk)) await this.#fetchForGuest(chunk);
    }
    await this.#deliver(chunk, { withZeros: true });
  }

  async #fetchForGuest(chunk: number): Promise<void> {
    let isStalled = false;
    const stall = setTimeout(() => {
      isStalled = true;
      this.#countStalled(+1);
    }, STALL_MS);
    await this.#demands.track(this.#staging.fetch([chunk])).finally(() => clearTimeout(stall));
    if (isStalled) this.#countStalled(-1);
  }

  #countStalled(change: number): void {
    const wasStalled = this.#stalledDemands > 0;
    this.#stalledDemands += change;
    const isStalled = this.#stalledDemands > 0;
    if (isStalled !== wasStalled) this.emit('stalled', isStalled);
  }

  /** Sends QEMU the chunk, if it has been read. `withZeros` is for a chunk that the guest has touched. */
  async #deliver(chunk: number, { withZeros = false } = {}): Promise<void> {
    if (!this.isLoading) return;
    let sending: Promise<unknown> | undefined;
    if (this.absent.has(chunk)) {
      this.#staging.take(chunk, (data) => {
        this.absent.delete(chunk);
        this.emit('chunk', chunk, data);
        sending = this.#sender?.send(chunk, data, withZeros);
      });
    } else if (withZeros) {
      sending = this.#sender?.send(chunk, undefined, true);
    }
    await sending;
  }
}
