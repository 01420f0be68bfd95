// An emulated PC that boots the stick, with a keyboard, a screen and a serial log for tests to use.
import { mkdir, readFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { GiB } from '../../../src/common/sizes.ts';
import { startEmulatedPc } from '../../../src/vm/emulated-pc.ts';
import { PROJECT } from '../cli.ts';
import { eventually, signsOfProgress } from '../patience.ts';
import { scratchFolder } from '../scratch.ts';
import { keyboardOf } from './keyboard.ts';

export { FORWARDED_ADDRESS } from '../../../src/vm/emulated-pc.ts';

/** The oldest kind of x86-64: no virtualisation, no AES and no SSE4. */
export const CPU_WITHOUT_VIRTUALISATION = 'qemu64,svm=off';

const SHOWN_LOG_CHARACTERS = 4000;

/** The events in a serial log, each with the position of its end. Screens may share the line. */
function eventsIn(log) {
  return [...log.matchAll(/\{"event":.*\}(?=\r*\n)/g)].flatMap((match) => {
    try {
      return [{ event: JSON.parse(match[0]), end: match.index + match[0].length }];
    } catch {
      return [];
    }
  });
}

/** Looks in `text` for an event's name, a test of an event, or a pattern. Returns the event or match, and its end. */
function findIn(text, wanted) {
  if (wanted instanceof RegExp) {
    const match = wanted.exec(text);
    return match && { result: match, end: match.index + match[0].length };
  }
  const isWanted = typeof wanted === 'function' ? wanted : ({ event }) => event === wanted;
  const found = eventsIn(text).find(({ event }) => isWanted(event));
  return found && { result: found.event, end: found.end };
}

/** The end of a log. A guest that ticks on would crowd all else out, so of each run of its lines only the last stays. */
function endingOf(log) {
  const isGuestOutput = (line = '') => line.startsWith('{"event":"guest-output"');
  const lines = log.split('\n').filter((line, index, all) => !isGuestOutput(line) || !isGuestOutput(all[index + 1]));
  return lines.join('\n').slice(-SHOWN_LOG_CHARACTERS).replaceAll('\x1b', '^[');
}

const asDrive = (drive) => (typeof drive === 'string' ? { path: drive } : drive);

/**
 * `sticks` and `disks` are paths, or UsbDrive and HostDisk objects. `settings` is YAML, laid over `log: serial`.
 * `loopbackPorts`, even if empty, adds a network that reaches those ports at FORWARDED_ADDRESS and nothing else.
 */
export async function startPc({
  sticks,
  disks = [],
  firmware = 'bios',
  memory = 2 * GiB,
  passphrase,
  settings = '',
  loopbackPorts,
  ...rest
}) {
  const folder = scratchFolder();
  const credentials = { 'sojourn.settings': /^log:/m.test(settings) ? settings : `log: serial\n${settings}` };
  if (passphrase !== undefined) credentials['sojourn.passphrase'] = passphrase;
  const network = loopbackPorts && { loopbackPorts };
  const pc = await startEmulatedPc({
    folder,
    firmware,
    memory,
    // Test files run side by side, one to a core, and one CPU is also the cheapest to emulate.
    cpus: 1,
    credentials,
    network,
    sticks: sticks.map(asDrive),
    disks: disks.map(asDrive),
    ...rest,
  });
  let log = '';
  let position = 0;
  let ended = false;
  let shutdown;
  pc.serial.setEncoding('utf8').on('data', (text) => (log += text));
  if (process.env.SOJOURN_DEBUG) pc.serial.pipe(process.stderr);
  pc.qmp.on('SHUTDOWN', ({ reason }) => (shutdown = reason));
  void pc.exited.then(() => (ended = true));

  const events = () => eventsIn(log).map(({ event }) => event);

  /** Returns what `find` sees in the unread log, unless a failure comes before it. */
  function readUpTo(find, allowFailure) {
    const unread = log.slice(position);
    const found = find(unread);
    const failure = allowFailure ? undefined : findIn(unread, 'failed');
    const failedFirst = failure && (!found || failure.end < found.end);
    if (failedFirst) throw new Error(`The stick failed: ${failure.result.message}`);
    if (!found && ended) throw new Error(`The PC ended (${shutdown}).`);
    if (found) position += found.end;
    return found;
  }

  async function keepLastScreen() {
    const filename = join(PROJECT, 'out/screens', `failed-${basename(process.argv[1], '.ts')}.png`);
    await mkdir(dirname(filename), { recursive: true });
    await pc.qmp.execute('screendump', { filename, format: 'png' }).catch(() => {});
  }

  async function until(what, find, { allowFailure = false, ...patience } = {}) {
    try {
      const options = { progress: () => signsOfProgress(events()), ...patience };
      const found = await eventually(
        () => readUpTo(find, allowFailure),
        () => 'it never came.',
        options,
      );
      return found.result;
    } catch (cause) {
      if (!ended) await keepLastScreen();
      await pc.kill();
      const ending = endingOf(log);
      const lines = [`Waiting for ${what}: ${cause.message}`, await pc.exited, 'The serial log ends with:', ending];
      throw new Error(lines.filter(Boolean).join('\n'), { cause });
    }
  }

  const waitFor = (wanted, options) => until(String(wanted), (unread) => findIn(unread, wanted), options);

  return {
    ...pc,
    ...keyboardOf(pc.qmp),
    folder,
    log: () => log,
    events,
    /**
     * Waits for an event's name, a test of an event, or a pattern in the log, and returns the event or match. Each call
     * looks only past the previous find. A `failed` event, a panic, power-off or lost patience ends the PC and the
     * test. `options` are those of `eventually`, and `allowFailure`.
     */
    waitFor,
    /** The first event of that name, be it past or still to come. For events whose order is not fixed. */
    pastOrNext: async (name) => events().find(({ event }) => event === name) ?? waitFor(name),
    /** Waits until the PC has switched itself off. A panic restarts it, which does not count. */
    poweredOff: (options) =>
      until('power-off', (unread) => ended && shutdown === 'guest-shutdown' && { end: unread.length }, options),
    powerButton: () => pc.qmp.execute('system_powerdown'),
    /** Slows the first internal disk down to this many requests of 4 KiB a second. 0 is no limit. */
    limitFirstDisk(iops) {
      const unlimited = { bps: 0, bps_rd: 0, bps_wr: 0, iops_rd: 0, iops_wr: 0 };
      const limit = { iops, iops_size: iops > 0 ? 4096 : 0 };
      return pc.qmp.execute('block_set_io_throttle', { device: 'disk0', ...unlimited, ...limit });
    },
    /** Saves a .png or .ppm file, and returns its bytes. */
    async screenshot(path = join(folder, 'screen.ppm')) {
      await pc.qmp.execute('screendump', { filename: path, format: path.endsWith('.png') ? 'png' : 'ppm' });
      return readFile(path);
    },
  };
}
