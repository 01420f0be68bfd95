// The service that the stick runs: one visit, from the passphrase to power-off.
import { explain } from '../common/tools.ts';
import { choose } from '../console/dialogs.ts';
import { type Paragraph, toned } from '../console/layout.ts';
import { ownersReceipt } from '../console/this-pc-screen.ts';
import { prepareKernel, removeLeftovers } from '../transient/transient-disk.ts';
import { connectRemote } from '../vault/remote/connect.ts';
import { Loan } from './start/loan.ts';
import { Preloader } from './start/preloader.ts';
import { NOTHING_LOST, attempt, showFailure } from './running/failure.ts';
import { HostCheck } from './start/host-check.ts';
import { KeptStick } from './kept-stick.ts';
import { setClockFromNetwork } from './machine/network-time.ts';
import { WORKSPACE, hasNetwork, switchOff, systemReached } from './machine/system.ts';
import { joinRememberedWifi } from './menus/networks.ts';
import { POWER_OFF } from './power.ts';
import { recoverLastVisit } from './start/recover.ts';
import { runVm } from './running/run-vm.ts';
import { usesServer } from './menus/server.ts';
import { type Session, startSession } from './session.ts';
import { planStartOnScreen } from './start/start-questions.ts';
import { unlock } from './start/unlock.ts';
import { VmMenu } from './menus/vm-menu.ts';

/** How long a last screen waits before the PC goes off by itself. */
const LINGER_MS = { attended: 120_000, afterPowerButton: 10_000, unattended: 500 };

/** What the last screen says: to the user, and to the owner. */
interface Farewell {
  saved: Paragraph[];
  receipt: Paragraph[];
}

async function visitThisPc(session: Session, farewell: Farewell): Promise<void> {
  const { emit, settings } = session;
  await using held = new AsyncDisposableStack();
  const check = held.adopt(new HostCheck(session), (running) => running.cancel());
  const stick = held.adopt(await KeptStick.open(session), (kept) => kept.close());
  if (settings.borrow !== 'never') void prepareKernel();
  const unlocked = await unlock(session, stick);
  held.defer(() => unlocked.vault.close());

  const wifi = joinRememberedWifi(unlocked.vault).catch((error: unknown) =>
    session.warn('wifi', `Wi-Fi is off. ${explain(error).message}`),
  );
  if (await usesServer(unlocked.vault)) {
    session.busy('Server', 'Looking for the server...');
    await wifi.then(hasNetwork);
  }
  await recoverLastVisit(session, stick, unlocked.vault);
  const menu = new VmMenu(session, unlocked, await connectRemote(unlocked.vault, { emit }));
  held.defer(() => pushTheRest(session, menu));
  const preloader = held.adopt(new Preloader(), (reading) => reading.stop());
  void preloader.readLastUsed(menu.vault);

  while (true) {
    const { version, iso } = await menu.select();
    preloader.read(menu.vault, version);
    const plan = await attempt(session, () => planStartOnScreen(session, menu.vault, version, iso?.path));
    if (!plan) {
      await iso?.drive.unmount();
      continue;
    }
    const loan = new Loan(session, check, stick, version);
    held.defer(async () => {
      farewell.receipt = (await loan.end()) ?? farewell.receipt;
    });
    await loan.beforeStart();
    preloader.stop();
    farewell.saved = await runVm({ session, unlocked, vault: menu.vault, version, check, loan }, plan);
    return session.busy('Leaving', ...farewell.saved, '', 'Tidying up...');
  }
}

async function pushTheRest(session: Session, { vault }: VmMenu): Promise<void> {
  const later = new AbortController();
  const body = ['Sending the last changes to the server. They are safe on the stick already.'];
  const onKey = ({ name }: { name: string }): void => {
    if (name === 'escape') later.abort();
  };
  if (vault.remote !== undefined)
    session.screen.show({ name: 'pushing', title: 'Server', body, keys: 'Esc: leave the rest for next time', onKey });
  await vault.finish(AbortSignal.any([later.signal, session.power.nextPress()]));
}

function lingerMs({ givenPassphrase, power }: Session): number {
  if (givenPassphrase !== undefined) return LINGER_MS.unattended;
  return power.signal.aborted ? LINGER_MS.afterPowerButton : LINGER_MS.attended;
}

function lingerSignal(session: Session): AbortSignal {
  return AbortSignal.any([AbortSignal.timeout(lingerMs(session)), session.power.nextPress()]);
}

const session = await startSession(process.env.SOJOURN_STICK ?? '');
// The keys to the workspace and the vault live in this process, so a stray failure must not end it before the save.
process.on('uncaughtException', (error) => {
  process.stderr.write(`${error.stack}\n`);
  session.emit({ event: 'fault', message: error.message });
});

void systemReached('system-in-ram').then(() => session.emit({ event: 'system-in-ram' }));
if (session.settings.network) {
  void setClockFromNetwork().then((seconds) => session.emit({ event: 'network-time', seconds }));
}

const farewell: Farewell = { saved: [], receipt: ownersReceipt(await removeLeftovers(WORKSPACE), []) };
const error = await visitThisPc(session, farewell).then(
  () => POWER_OFF,
  (thrown: unknown) => thrown,
);
session.screen.signal = undefined;
session.screen.clearProgress();
// These two end only by an answer or by their signal, and either way the PC goes off.
if (error !== POWER_OFF) {
  const choices = [{ label: 'Continue', value: undefined }];
  await showFailure(session, { error, safety: NOTHING_LOST, choices, signal: lingerSignal(session) }).catch(() => {});
}
await choose(session.screen, {
  name: 'goodbye',
  title: 'Goodbye',
  body: [
    ...farewell.saved,
    ...session.notices(),
    '',
    ...farewell.receipt,
    '',
    toned('strong', 'You can remove the stick now.'),
  ],
  choices: [{ label: 'Power off', value: undefined }],
  signal: lingerSignal(session),
}).catch(() => {});
session.busy('Goodbye', 'Switching off...');
await session.flushLog();
switchOff();
