import { SojournError } from '../../common/errors.ts';
import { type Range, intersectRanges, mergeRanges, subtractRanges, totalLength } from '../../common/ranges.ts';
import { formatSize } from '../../common/sizes.ts';
import { type BlobRef, addressKey } from '../address.ts';
import type { Blobs } from '../blobs/blobs.ts';
import { LANES, expectWork } from '../blobs/pool.ts';
import { inBatches, inParallel } from '../concurrency.ts';
import { isDamage } from '../errors.ts';
import { type ChunkEntry, MAX_PART_BYTES } from '../maps/nodes.ts';
import type { Root, Trees } from '../maps/trees.ts';
import type { PartUpdate } from '../types.ts';
import { Batch, CHUNKS_PER_BATCH, chunksOf, rangesInChunk } from './batch.ts';
import type { KnownData } from './known-data.ts';
import { type PartState, emptyPart, entriesOf, writeMap } from './part-state.ts';
import type { Soundness } from './soundness.ts';
import { type Altered, storeChunks, storeChunksAnew } from './store-chunks.ts';
import { dropPages } from './zeroing.ts';

/** Changed entries stay in memory until there are this many, so that trickle saves do not rewrite the map each time. */
const MAX_CHANGES = 8192;

export interface UpdateContext {
  blobs: Blobs;
  trees: Trees;
  known: KnownData;
  soundness: Soundness;
  /** Whether the draft's base may have blobs in another vault only. */
  isPartial: boolean;
  beforeStoring(): Promise<void>;
  onEntry(entry: ChunkEntry): void;
}

/** A save never waits for a server, so it leaves there what its base has there. An update that verifies does not. */
const trustsOtherVaults = ({ isPartial }: UpdateContext, { verify }: PartUpdate): boolean => isPartial && !verify;

/** Whether every node of a map can be built on. */
async function isMapSound(context: UpdateContext, root: Root, update: PartUpdate): Promise<boolean> {
  const { trees, soundness } = context;
  try {
    for await (const { nodes } of trees.walk(root, new Set())) {
      if (trustsOtherVaults(context, update)) continue;
      await soundness.examine(nodes, update.verify ?? false);
      if (!nodes.every((node) => soundness.holds(node))) return false;
    }
    return true;
  } catch (error) {
    if (isDamage(error) || update.verify) return false;
    throw error;
  }
}

/** An update that offers every byte needs the old map only to save space, so it can do without a damaged one. */
async function startingPoint(context: UpdateContext, before: PartState, update: PartUpdate): Promise<PartState> {
  const { size } = update.source;
  const untouched = subtractRanges([{ offset: 0, length: size }], [...update.changed, ...(update.zeroed ?? [])]);
  if (untouched.length === 0 && !(await isMapSound(context, before.root, update))) return emptyPart(size);
  return { size, root: before.root, changes: new Map(before.changes) };
}

/** Reads some chunks of the source, and gives each an entry in `part` that rests on sound blobs only. */
async function storeBatch(context: UpdateContext, part: PartState, update: PartUpdate, chunks: number[]) {
  const { blobs, trees, known, soundness } = context;
  using batch = new Batch();
  const olds = await entriesOf(trees, part, chunks);
  const facts = await batch.load(chunks, update.source, update.fd, update.zeroed);
  const examine = (entries: (ChunkEntry | undefined)[]): Promise<void> =>
    soundness.examine(
      entries.flatMap((entry) => entry?.blobs ?? []),
      update.verify ?? false,
    );
  const isSound = (entry: ChunkEntry | undefined, old: ChunkEntry | undefined): boolean => {
    const isLeftElsewhere = (blob: BlobRef): boolean =>
      trustsOtherVaults(context, update) &&
      !blobs.unreadable.has(addressKey(blob)) &&
      (old?.blobs ?? []).some((other) => addressKey(other) === addressKey(blob));
    return (entry?.blobs ?? []).every((blob) => soundness.holds(blob) || isLeftElsewhere(blob));
  };

  await examine(olds.filter((old, slot) => old?.hash === facts[slot]?.hash));
  let altered: Altered[] = [];
  for (const [slot, fact] of facts.entries()) {
    const old = olds[slot];
    if (fact.used === 0) {
      if (old) part.changes.set(chunks[slot] as number, undefined);
    } else if (update.anew || old?.hash !== fact.hash || !isSound(old, old)) {
      altered.push({ ...fact, slot, old });
    }
  }
  // A chunk that turns out to share a lost blob goes round again. No later round picks that blob.
  while (altered.length > 0) {
    if (!update.anew) await context.beforeStoring();
    const entries = update.anew
      ? await storeChunksAnew(altered, batch, blobs)
      : await storeChunks(altered, batch, blobs, known);
    await examine([...entries.values()]);
    for (const [slot, entry] of entries) {
      part.changes.set(chunks[slot] as number, entry);
      if (entry) context.onEntry(entry);
    }
    await blobs.writer.keepUp();
    const unsound = altered.filter(({ slot, old }) => !isSound(entries.get(slot), old));
    altered = unsound.map((chunk) => ({ ...chunk, old: undefined }));
  }
}

/** The chunks that `ranges` touch: first those in `order`, as it has them, and then the others by address. */
function* inStoringOrder(ranges: Range[], order: number[] = []): Generator<number> {
  const first = new Set(order.filter((chunk) => rangesInChunk(ranges, chunk).length > 0));
  yield* first;
  for (const chunk of chunksOf(ranges)) if (!first.has(chunk)) yield chunk;
}

function refuseIfTooLarge(size: number): void {
  if (size <= MAX_PART_BYTES) return;
  const message = `A disk of ${formatSize(size)} is too large: a vault takes at most ${formatSize(MAX_PART_BYTES)}.`;
  throw new SojournError('too-large', message, 'Shrink the disk, or split it.');
}

/** Returns the part as `update` leaves it; `before` stays as it is, whether this fails or not. */
export async function updatePart(context: UpdateContext, before: PartState, update: PartUpdate): Promise<PartState> {
  const { blobs, trees } = context;
  refuseIfTooLarge(update.source.size);
  if (update.verify && !update.continues) await blobs.store.index.survey();
  const part = await startingPoint(context, before, update);
  const cutOff: Range[] = part.size < before.size ? [{ offset: part.size, length: MAX_PART_BYTES - part.size }] : [];
  const zeroed = mergeRanges([...(update.zeroed ?? []), ...cutOff]);
  const changed = intersectRanges(subtractRanges(update.changed, zeroed), [{ offset: 0, length: part.size }]);
  const cutThrough = zeroed.length > 0 ? await dropPages(trees, part, zeroed) : [];
  const toRead = mergeRanges([...changed, ...cutThrough.filter(({ offset }) => offset < part.size)]);
  expectWork(totalLength(changed));

  // What a failed update left unwritten goes first, so that retries do not pile up in memory.
  await blobs.writer.keepUp();
  const batches = inBatches(inStoringOrder(toRead, update.order), CHUNKS_PER_BATCH);
  for (const stretch of inBatches(batches, MAX_CHANGES / CHUNKS_PER_BATCH)) {
    await inParallel(stretch, LANES, async (chunks) => {
      update.signal?.throwIfAborted();
      await storeBatch(context, part, { ...update, zeroed }, chunks);
      update.onBytes?.(totalLength(chunks.flatMap((chunk) => rangesInChunk(changed, chunk))));
    });
    if (part.changes.size >= MAX_CHANGES) await writeMap(trees, part);
  }
  await blobs.writer.flush({ everything: false });
  return part;
}
