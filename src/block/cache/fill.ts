import { intersectRanges, totalLength, type Range } from '../../common/ranges.ts';
import { CHUNK_SIZE } from '../../vault/types.ts';
import type { FillOptions } from '../types.ts';
import type { ChunkStore } from './chunk-store.ts';
import { chunksOf, rangesOf } from './chunks.ts';

/** After a miss another usually follows, so chunks that the guest may never need wait for a lull this long. */
const LULL_MS = 50;
/** Of a cache that is too small for the disk, this share is left for what the guest turns out to need. */
const KEPT_FOR_DEMAND = 1 / 4;

export async function fillStore(
  store: ChunkStore,
  { workingSet = [], everything, onBytes }: FillOptions,
  waitForTurn: (lullMs: number) => Promise<void>,
): Promise<void> {
  const { file, source } = store;
  const room = (): number => (file ? file.room : store.ramRoom);
  const held = (index: number): boolean => (file ? file.has(index) : store.holds(index));

  /** Returns false if it ran out of room. */
  async function fetchInSteps(
    ranges: Range[],
    lull: number,
    reserve: number,
    counted?: (bytes: number) => void,
  ): Promise<boolean> {
    const chunks = [...new Set(chunksOf(ranges))];
    let done = 0;
    while (done < chunks.length) {
      await waitForTurn(lull);
      if (store.closing.signal.aborted) return false;
      const step = chunks.slice(done, done + Math.max(1, store.pace.chunks));
      const missing = step.filter((index) => !held(index));
      const fitting = missing.slice(0, Math.max(0, Math.ceil((room() - reserve) / CHUNK_SIZE)));
      await store.keep(fitting);
      if (fitting.length < missing.length) return false;
      counted?.(totalLength(rangesOf(step, source.size)));
      done += step.length;
    }
    return true;
  }

  const whole = { offset: 0, length: source.size };
  const inDisk = workingSet.flatMap((range) => intersectRanges([range], [whole]));
  const capacity = room();
  const workingSetFits = await fetchInSteps(inDisk, 0, 0, everything ? undefined : onBytes);
  if (!workingSetFits || !everything) return;
  const data = await store.dataRanges();
  const reserve = totalLength(data) > capacity ? capacity * KEPT_FOR_DEMAND : 0;
  await store.patiently(async () => {
    for await (const batch of source.batchesInPackOrder())
      if (!(await fetchInSteps(batch, LULL_MS, reserve, onBytes))) return;
  });
  await store.written();
}
