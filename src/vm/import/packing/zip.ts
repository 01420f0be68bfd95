// zip and 7z, through bsdtar. It lists the members, and then writes all their bytes to one pipe, never to a file.
import type { SojournError } from '../../../common/errors.ts';
import { trackProgress } from '../../../common/events.ts';
import { MiB } from '../../../common/sizes.ts';
import { decodeText, printable } from '../../../common/text.ts';
import { type Unpacker, startUnpacker } from '../decoder.ts';
import { UNPACK_YOURSELF, damaged, overLimit, unpacksTooLarge, unsupported } from '../refusals.ts';
import type { SourceFile } from '../source-file.ts';
import type { Workbench } from '../workbench.ts';
import { placeInOrder } from './content.ts';
import { explainUnpacker } from './decompress.ts';
import { type Member, checkMemberCount, memberName } from './member.ts';
import { StreamReader } from './readers.ts';

export type Listed = Pick<Member, 'name' | 'size' | 'isLink'>;

/** As `ls -l` prints it: type and mode, links, owner, group, size, three words of date, name. */
const LISTING_LINE = /^(?<type>.)\S{9}\s+\d+\s+\S+\s+\S+\s+(?<size>\d+)\s+\S+\s+\S+\s+\S+ (?<path>.*)$/s;
/** The names of links have to fit on a command line. */
const MAX_LISTING = MiB;
const ESCAPES: Record<string, string> = { a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

/** Without a passphrase, bsdtar would ask for one. */
const startBsdtar = (words: string[], file: SourceFile, bench: Workbench): Promise<Unpacker> =>
  startUnpacker(['bsdtar', ...words, '--passphrase', 'none', '--file', file.path], bench);

function explainBsdtar(name: string, complaints: string): SojournError {
  if (/passphrase|encrypt/i.test(complaints)) return unsupported(name, 'protected by a password', UNPACK_YOURSELF);
  if (/unsupported|unknown codec|unexpected codec/i.test(complaints)) {
    return unsupported(name, 'packed by a method that cannot be read here, such as Deflate64', UNPACK_YOURSELF);
  }
  if (/\(null\)|unrecognized archive/i.test(complaints)) {
    return damaged(name, 'its list of members is unreadable, as in a cut-off download or one part of a split archive');
  }
  return explainUnpacker(name, complaints);
}

async function confirmSuccess(name: string, bsdtar: Unpacker): Promise<void> {
  const { status, complaints } = await bsdtar.result();
  if (status !== 0) throw explainBsdtar(name, complaints);
}

/** bsdtar escapes the bytes that it cannot print. Some programs on Windows separate folders by a backslash. */
function decodePath(listed: string): string {
  const bytes = listed.replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
    code.length === 3 ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code),
  );
  return decodeText(Buffer.from(bytes, 'latin1')).replaceAll('\\', '/');
}

/** Lists the files and links, and refuses an archive past a limit before any of it is unpacked. */
export async function listMembers(file: SourceFile, limit: number, bench: Workbench): Promise<Listed[]> {
  const bsdtar = await startBsdtar(['--list', '--verbose', '--numeric-owner'], file, bench);
  let listing = '';
  let count = 0;
  for await (const piece of bsdtar.output) {
    const text = piece.toString('latin1');
    listing += text;
    count += text.split('\n').length - 1;
    checkMemberCount(file.name, count);
    if (listing.length > MAX_LISTING) throw overLimit(file.name, 'has names that are too long', UNPACK_YOURSELF);
  }
  await confirmSuccess(file.name, bsdtar);

  const members: Listed[] = [];
  for (const line of listing.split('\n').filter(Boolean)) {
    const { type, size, path } = LISTING_LINE.exec(line)?.groups ?? {};
    if (path === undefined) throw damaged(file.name, 'its list of members is unreadable');
    if (type === 'd') continue;
    const isLink = type !== '-';
    const name = memberName(file.name, decodePath(isLink ? path.replace(/ -> .*/s, '') : path));
    members.push({ name, isLink, size: isLink ? 0 : Number(size) });
  }
  if (totalSize(members) > limit) throw unpacksTooLarge(file.name, limit);
  return members;
}

export const totalSize = (members: Listed[]): number => members.reduce((sum, { size }) => sum + size, 0);

/** Only the end of the iteration says that the members were right. */
export async function* zipMembers(file: SourceFile, listed: Listed[], bench: Workbench): AsyncGenerator<Member> {
  // Some releases of bsdtar write zeros for a link in a 7z archive, so links are left out, each by an exact pattern.
  const links = listed.filter(({ isLink }) => isLink);
  const exclusions = links.map(({ name }) => `--exclude=^${name.replace(/[*?[$]/g, '\\$&')}$`);
  const bsdtar = await startBsdtar(['--extract', '--to-stdout', ...exclusions], file, bench);
  const advance = trackProgress(bench.emit, `Unpacking ${printable(file.name)}`, totalSize(listed));
  async function* output(): AsyncGenerator<Buffer> {
    for await (const piece of bsdtar.output) {
      advance(piece.length);
      yield piece;
    }
    await confirmSuccess(file.name, bsdtar);
  }
  const reader = new StreamReader(output());
  for (const member of listed) {
    const end = reader.position + member.size;
    yield { ...member, pieces: placeInOrder(reader.take(member.size)) };
    await reader.skipTo(end);
  }
  const surplus = await reader.peek(1);
  if (surplus.length > 0 || reader.position !== totalSize(listed)) {
    throw damaged(file.name, 'its members do not have the sizes that it lists');
  }
}
