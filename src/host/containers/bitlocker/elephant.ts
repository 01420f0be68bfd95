// The Elephant diffuser of Windows Vista and 7 stirs each sector before AES-CBC encrypts it. This undoes the stirring,
// as Niels Ferguson's "AES-CBC + Elephant diffuser" defines it. Sums wrap at 32 bits, and indices at the sector's end.
const CYCLES = { a: 5, b: 3 };

const rotated = (word: number, bits: number): number => (word << bits) | (word >>> (32 - bits));

// Both diffusers keep the neighbouring words in variables, since reading each from the array again is far slower.

/** Diffuser B mixes each word with the second and the fifth after it. The rotations repeat every four words. */
function undoDiffuserB(words: Int32Array): void {
  const wrap = words.length - 1;
  let here = words[0]!;
  let after1 = words[1]!;
  let after2 = words[2]!;
  let after3 = words[3]!;
  let after4 = words[4]!;
  for (let at = 0; at < words.length; at += 4) {
    const after5 = words[(at + 5) & wrap]!;
    const after6 = words[(at + 6) & wrap]!;
    const after7 = words[(at + 7) & wrap]!;
    const after8 = words[(at + 8) & wrap]!;
    words[at] = here + (after2 ^ after5);
    words[at + 1] = after1 + (after3 ^ rotated(after6, 10));
    words[at + 2] = after2 + (after4 ^ after7);
    words[at + 3] = after3 + (after5 ^ rotated(after8, 25));
    here = after4;
    after1 = after5;
    after2 = after6;
    after3 = after7;
    after4 = after8;
  }
}

/** Diffuser A mixes each word with the second and the fifth before it. */
function undoDiffuserA(words: Int32Array): void {
  let before5 = words[words.length - 5]!;
  let before4 = words[words.length - 4]!;
  let before3 = words[words.length - 3]!;
  let before2 = words[words.length - 2]!;
  let before1 = words[words.length - 1]!;
  for (let at = 0; at < words.length; at += 4) {
    const first = (words[at]! + (before2 ^ rotated(before5, 9))) | 0;
    const second = (words[at + 1]! + (before1 ^ before4)) | 0;
    const third = (words[at + 2]! + (first ^ rotated(before3, 13))) | 0;
    const fourth = (words[at + 3]! + (second ^ before2)) | 0;
    words[at] = first;
    words[at + 1] = second;
    words[at + 2] = third;
    words[at + 3] = fourth;
    before5 = before1;
    before4 = first;
    before3 = second;
    before2 = third;
    before1 = fourth;
  }
}

/** Restores one sector in place. `sectorKey` is eight words, which were XORed over it again and again. */
export function undoElephant(sector: Int32Array, sectorKey: Int32Array): void {
  for (let cycle = 0; cycle < CYCLES.b; cycle++) undoDiffuserB(sector);
  for (let cycle = 0; cycle < CYCLES.a; cycle++) undoDiffuserA(sector);
  for (let at = 0; at < sector.length; at++) sector[at]! ^= sectorKey[at & 7]!;
}
