// What a suspend notes about the memory, so that the next resume reads first what the guest will need first.
import { chunksOf, rangesOf } from '../../block/cache/chunks.ts';
import { decodeWorkingSet, encodeWorkingSet } from '../../block/working-set.ts';
import { type Range, intersectRanges } from '../../common/ranges.ts';
import type { PartReader, Vault, Version } from '../../vault/types.ts';
import { readSmallPart } from '../disks/base-disks.ts';

export const FIRST_TOUCHED_PART = 'memory-order';

export interface OrderRecord {
  /** The chunks that the guest needed first after its last resume, in that order. */
  firstTouched: number[];
  /** The chunks that lie side by side in the vault, in that order. */
  gathered: number[];
}

export function encodeOrderRecord({ firstTouched, gathered }: OrderRecord): Buffer {
  return encodeWorkingSet({ memory: rangesOf(firstTouched, Infinity), gathered: rangesOf(gathered, Infinity) });
}

export interface ReadingOrder extends OrderRecord {
  /** What to read at once. */
  sweep: number[];
  /** The other chunks with data: those touched last time, then all by address, which is how saves lay them down. */
  rest: number[];
}

/** The record is only a hint, so a version whose record is absent or damaged has nothing to sweep. */
export async function readingOrder(
  vault: Vault,
  version: Version,
  memory: PartReader,
  isOnServer = false,
): Promise<ReadingOrder> {
  const [stored, dataRanges] = await Promise.all([
    readSmallPart(vault, version, FIRST_TOUCHED_PART).catch(() => undefined),
    memory.dataRanges(),
  ]);
  const record = stored ? decodeWorkingSet(stored) : {};
  const withData = new Set(chunksOf(dataRanges));
  const chunksWithData = (ranges: Range[] = []): number[] => {
    const inMemory = ranges.flatMap((range) => intersectRanges([range], [{ offset: 0, length: memory.size }]));
    return [...new Set(chunksOf(inMemory))].filter((chunk) => withData.has(chunk));
  };
  const firstTouched = chunksWithData(record.memory);
  const gathered = chunksWithData(record.gathered);
  // On a stick, sweeping scattered chunks would hold up those that the guest waits for. A server sends many at once.
  const sweep = gathered.length === 0 && isOnServer ? firstTouched : gathered;
  const rest = [...new Set([...sweep, ...firstTouched, ...withData])].slice(sweep.length);
  return { firstTouched, gathered, sweep, rest };
}
