import { discard } from '../../common/discard.ts';
import { type BlobRef, addressKey } from '../address.ts';
import type { Blobs } from '../blobs/blobs.ts';
import { type ChunkFacts, PAGES_PER_CHUNK } from '../blobs/jobs.ts';
import { type ChunkEntry, type PageRef, compositeEntry, isUsed, pagesOf, plainEntry } from '../maps/nodes.ts';
import { PAGE_SIZE } from '../types.ts';
import type { Batch } from './batch.ts';
import type { KnownData } from './known-data.ts';

/** A blob is reused only for pages worth this share of its size, which bounds what a read fetches in vain. */
const MIN_REUSE = 1 / 4;
/** One print in 256 matches by chance, so a single match does not justify reading the old chunk. */
const MIN_MATCHES = 2;

/** A chunk whose hash differs from before. */
export interface Altered extends ChunkFacts {
  slot: number;
  old: ChunkEntry | undefined;
}

interface Plan extends Altered {
  /** The pages that are already stored. */
  found: (PageRef | undefined)[];
}

const PAGES = Array.from({ length: PAGES_PER_CHUNK }, (_, page) => page);

const newPages = ({ used, found }: Plan): number[] => PAGES.filter((page) => isUsed(used, page) && !found[page]);

function worthReusing(refs: (PageRef | undefined)[]): (PageRef | undefined)[] {
  const pagesFrom = (blob: BlobRef): number => refs.filter((ref) => ref?.blob === blob).length;
  return refs.map((ref) => (ref && pagesFrom(ref.blob) * PAGE_SIZE >= ref.blob.length * MIN_REUSE ? ref : undefined));
}

/** The old pages that may be unchanged, going by their prints. */
function likelyUnchanged({ old, prints, used }: Plan): (PageRef | undefined)[] {
  if (!old) return [];
  const matches = (page: number): boolean =>
    isUsed(used, page) && old.prints.startsWith(prints.slice(2 * page, 2 * page + 2), 2 * page);
  const likely = worthReusing(pagesOf(old).map((ref, page) => (matches(page) ? ref : undefined)));
  return likely.filter(Boolean).length >= MIN_MATCHES ? likely : [];
}

async function findUnchangedPages(plans: Plan[], batch: Batch, blobs: Blobs): Promise<void> {
  const likely = plans.map(likelyUnchanged);
  const needed = new Map(likely.flat().flatMap((ref) => (ref ? [[addressKey(ref.blob), ref.blob] as const] : [])));
  if (needed.size === 0) return;
  const loaded = await blobs.readIfNear([...needed.values()]);
  const plain = new Map(needed.keys().map((key, index) => [key, loaded[index]]));
  for (const [index, plan] of plans.entries()) {
    const isSame = ({ blob, page: from }: PageRef, page: number): boolean | undefined =>
      plain
        .get(addressKey(blob))
        ?.subarray(from * PAGE_SIZE, (from + 1) * PAGE_SIZE)
        .equals(batch.page(plan.slot, page));
    plan.found = worthReusing(likely[index]?.map((ref, page) => (ref && isSame(ref, page) ? ref : undefined)) ?? []);
  }
  loaded.forEach(discard);
}

async function findSharedPages(plans: Plan[], batch: Batch, known: KnownData): Promise<void> {
  const wanted = plans.flatMap((plan) => newPages(plan).map((page) => ({ plan, slot: plan.slot, page })));
  const hashes = await batch.hashPages(wanted);
  for (const [index, { plan, page }] of wanted.entries()) plan.found[page] = known.page(hashes[index] ?? '');
}

/** Seals what is new in each chunk: all of it as a plain chunk, or the new pages of a composite. */
async function seal(plans: Plan[], batch: Batch, blobs: Blobs): Promise<(ChunkEntry | undefined)[]> {
  const isWhole = (plan: Plan): boolean => !plan.found.some(Boolean);
  const storing = plans.filter((plan) => isWhole(plan) || newPages(plan).length > 0);
  const refs = await blobs.write(
    storing.map((plan) =>
      isWhole(plan)
        ? { pieces: [batch.chunk(plan.slot)], hash: plan.hash }
        : { pieces: newPages(plan).map((page) => batch.page(plan.slot, page)) },
    ),
  );
  return plans.map((plan) => {
    const blob = refs[storing.indexOf(plan)];
    if (blob && isWhole(plan)) return plainEntry(blob, plan.prints, plan.used);
    const fresh = newPages(plan);
    const pages = PAGES.map((page) =>
      blob && fresh.includes(page) ? { blob, page: fresh.indexOf(page) } : plan.found[page],
    );
    return compositeEntry(plan.hash, plan.prints, pages);
  });
}

/** Stores each chunk whole, whatever the vault has already, and returns their entries by slot. */
export async function storeChunksAnew(
  chunks: Altered[],
  batch: Batch,
  blobs: Blobs,
): Promise<Map<number, ChunkEntry | undefined>> {
  const plans = chunks.map((chunk) => ({ ...chunk, found: [] }));
  const entries = await seal(plans, batch, blobs);
  return new Map(chunks.map(({ slot }, index) => [slot, entries[index]]));
}

/** Stores the chunks of a batch as cheaply as it can, and returns their entries by slot. */
export async function storeChunks(
  chunks: Altered[],
  batch: Batch,
  blobs: Blobs,
  known: KnownData,
): Promise<Map<number, ChunkEntry | undefined>> {
  const entries = new Map<number, ChunkEntry | undefined>();
  const plans: Plan[] = [];
  const repeats: Altered[] = [];
  const finished = Promise.withResolvers<void>();
  for (const chunk of chunks) {
    const blob = known.chunk(chunk.hash);
    if (blob) entries.set(chunk.slot, plainEntry(blob, chunk.prints, chunk.used));
    else if (known.underWay.has(chunk.hash)) repeats.push(chunk);
    else {
      known.underWay.set(chunk.hash, finished.promise);
      plans.push({ ...chunk, found: [] });
    }
  }
  const store = async (some: Plan[]): Promise<void> => {
    await findUnchangedPages(some, batch, blobs);
    if (known.hasPages) await findSharedPages(some, batch, known);
    const sealed = await seal(some, batch, blobs);
    for (const [index, { slot, hash }] of some.entries()) {
      entries.set(slot, sealed[index]);
      for (const blob of sealed[index]?.blobs ?? []) if (blob.hash === hash) known.addChunk(blob);
    }
  };
  try {
    await store(plans);
  } finally {
    for (const { hash } of plans) known.underWay.delete(hash);
    finished.resolve();
  }
  await Promise.all(repeats.map(({ hash }) => known.underWay.get(hash)));
  // A repeat whose twin became a composite is stored in its own right.
  const unmatched: Plan[] = [];
  for (const chunk of repeats) {
    const blob = known.chunk(chunk.hash);
    if (blob) entries.set(chunk.slot, plainEntry(blob, chunk.prints, chunk.used));
    else unmatched.push({ ...chunk, found: [] });
  }
  await store(unmatched);
  return entries;
}
