// Saves scatter a guest's memory over many packs, and on a stick each scattered read costs more than its bytes. So the
// chunks that a guest needs first are stored once more, side by side. Later saves add only their changed pages.
import { MiB } from '../../common/sizes.ts';
import { CHUNK_SIZE } from '../../vault/types.ts';

/** These limit the wear on the stick: little is gathered, and only when a good part of it lies elsewhere. */
const MOST_CHUNKS = (256 * MiB) / CHUNK_SIZE;
const FEWEST_STRAYS = (16 * MiB) / CHUNK_SIZE;
const LEAST_STRAY_SHARE = 1 / 3;

/** Knows which chunks of a draft's memory lie side by side, and which should. */
export class Gathering {
  #earlier: number[];
  readonly #now = new Set<number>();
  #wanted: number[] | undefined;

  /** `gathered` is what the version that the visit began with had gathered. */
  constructor(gathered: number[]) {
    this.#earlier = gathered;
  }

  /** In the order in which they lie. A gathering that was cut short leaves the earlier one in use behind it. */
  get gathered(): number[] {
    return [...new Set([...this.#now, ...this.#earlier])].slice(0, MOST_CHUNKS);
  }

  /** The chunks that are still to be gathered, in order. The first call decides, from the guest's whole record. */
  due(firstTouched: number[]): number[] {
    this.#wanted ??= this.#choose(firstTouched.slice(0, MOST_CHUNKS));
    return this.#wanted.filter((chunk) => !this.#now.has(chunk));
  }

  noteStored(chunks: number[]): void {
    for (const chunk of chunks) this.#now.add(chunk);
    if (this.#now.size === this.#wanted?.length) this.#earlier = [];
  }

  #choose(neededFirst: number[]): number[] {
    const earlier = new Set(this.#earlier);
    const strays = neededFirst.filter((chunk) => !earlier.has(chunk)).length;
    const isWorthIt = strays >= FEWEST_STRAYS && strays >= neededFirst.length * LEAST_STRAY_SHARE;
    return isWorthIt ? neededFirst : [];
  }
}
