// Runs one uvu file in a process of its own, and counts its tests.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { stripVTControlCharacters } from 'node:util';

/** A test that runs a command in its own process may have caught the gentler signals. */
const TIME_LIMIT = { timeout: 30 * 60_000, killSignal: 'SIGKILL' };
const EXIT_TIME_LIMIT_MS = 60_000;

/** A figure of uvu's summary, such as "Passed". */
function countIn(output, label) {
  const lines = [...stripVTControlCharacters(output).matchAll(new RegExp(`^ {2}${label}: +(\\d+)$`, 'gm'))];
  return Number(lines.at(-1)?.[1] ?? 0);
}

/** `prefix` holds words to put before the command, such as sudo. */
export async function runFile(file, prefix = []) {
  const started = performance.now();
  const [program, ...rest] = [...prefix, process.execPath, file];
  const child = spawn(program, rest, { stdio: ['ignore', 'pipe', 'pipe'], ...TIME_LIMIT });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (output += data));
  // A failed test may leave a guest or a server running, which would keep its process alive after the summary.
  child.stdout.on('data', (data) => {
    if (data.includes('Duration:')) setTimeout(() => child.kill(), EXIT_TIME_LIMIT_MS).unref();
  });
  const [status] = await once(child, 'close');

  const passed = countIn(output, 'Passed');
  const counted = countIn(output, 'Total') - passed + countIn(output, 'Skipped');
  // A file that dies or runs nothing has failed, whatever it counted.
  const failed = status !== 0 || passed === 0 ? Math.max(counted, 1) : counted;
  return { file, passed, failed, output, seconds: (performance.now() - started) / 1000 };
}
