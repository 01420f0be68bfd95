import { isZero } from '../../common/zeros.ts';
import { CHUNK_SIZE, PAGE_SIZE } from '../../vault/types.ts';
import type { PostcopySource } from '../../vm/postcopy/source.ts';
import type { Page } from '../../vm/postcopy/wire.ts';

const PAGES_PER_CHUNK = CHUNK_SIZE / PAGE_SIZE;

/** Hands chunks of memory to QEMU page by page. QEMU gives up on a page that comes twice, so this keeps count. */
export class PageSender {
  readonly #source: PostcopySource;
  /** For each chunk, a bit for each page that has been sent. */
  readonly #sent: Uint16Array;

  constructor(source: PostcopySource, memorySize: number) {
    this.#source = source;
    this.#sent = new Uint16Array(memorySize / CHUNK_SIZE);
  }

  /**
   * `data` may be reused as soon as this returns. Without it, the pages not yet sent are zeros. Pages of zeros would
   * take up memory, so they go only `withZeros`, which is for a guest that has touched the chunk.
   */
  send(chunk: number, data: Buffer | undefined, withZeros: boolean): Promise<unknown> {
    const pages: Page[] = [];
    let sent = this.#sent[chunk] ?? 0;
    for (let index = 0; index < PAGES_PER_CHUNK; index++) {
      const bit = 1 << index;
      if (sent & bit) continue;
      const page = data?.subarray(index * PAGE_SIZE, (index + 1) * PAGE_SIZE);
      const hasData = page !== undefined && !isZero(page);
      if (!hasData && !withZeros) continue;
      pages.push({ offset: chunk * CHUNK_SIZE + index * PAGE_SIZE, data: hasData ? page : undefined });
      sent |= bit;
    }
    this.#sent[chunk] = sent;
    return this.#source.send(pages);
  }
}
