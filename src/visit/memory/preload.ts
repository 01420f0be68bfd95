import { inBatches } from '../../vault/concurrency.ts';
import { CHUNK_SIZE, type Vault, type Version } from '../../vault/types.ts';
import { readSmallPart } from '../disks/base-disks.ts';
import { readingOrder } from './first-touched.ts';

const CHUNKS_PER_READ = 64;

/**
 * Reads a suspended version's memory in the order that a resume will, and drops it. The bytes then lie in the kernel's
 * page cache, which gives way to any better use of the RAM. It is only a guess, so it never fails.
 */
export async function preloadMemory(vault: Vault, version: Version, signal: AbortSignal): Promise<void> {
  if (version.state !== 'suspended') return;
  try {
    await readSmallPart(vault, version, 'device-state');
    const memory = await vault.read(version, 'memory');
    const { sweep, rest } = await readingOrder(vault, version, memory);
    const scratch = Buffer.allocUnsafeSlow(CHUNKS_PER_READ * CHUNK_SIZE);
    for (const chunks of inBatches([...sweep, ...rest], CHUNKS_PER_READ)) {
      if (signal.aborted) return;
      await memory.readChunks(chunks, scratch);
    }
  } catch {
    // The start itself will meet the same failure, and explain it.
  }
}
