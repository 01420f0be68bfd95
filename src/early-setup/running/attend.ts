// While the VM runs: shows either its screen or ours, and opens the menu when asked or when something needs the user.
import type { SojournEvent } from '../../common/events.ts';
import { type Paragraph, toned } from '../../console/layout.ts';
import type { Visit } from '../../visit/types.ts';
import { HOTKEY } from '../machine/buttons.ts';
import type { VmDisplay } from '../machine/display.ts';
import { POWER_OFF } from '../power.ts';
import type { Loan } from '../start/loan.ts';
import type { RunContext } from './context.ts';
import { runMenu } from './menu.ts';
import { borrowWhenChecked } from './this-pc.ts';

const URGENT_WARNINGS = ['vault-low', 'workspace-low', 'not-saving', 'battery-low'];

/** A reason to show our screen instead of the VM's. */
type Matter = 'menu' | 'owner' | 'stick-missing' | 'memory-awaited';

export function runningText({ summary, findings }: Loan): Paragraph[] {
  return [
    toned('strong', `${HOTKEY} opens the menu. The power button suspends and saves.`),
    '',
    summary,
    '',
    ...findings,
  ];
}

/** Attends to the running VM, and returns when it is time to save. */
export async function attend(context: RunContext, visit: Visit, display: VmDisplay | undefined): Promise<void> {
  const { session, version, loan } = context;
  const { screen, power, listeners } = session;
  const over = new AbortController();
  const signal = AbortSignal.any([over.signal, power.signal]);
  void visit.ended.then(() => over.abort(POWER_OFF));
  const matters = new Set<Matter>();

  const showWhatMatters = async (): Promise<void> => {
    if (signal.aborted) return;
    if (matters.size === 0) return display?.showVm();
    await display?.showMenu();
    screen.redraw();
  };
  const showRunning = (): void => {
    const body = [...runningText(loan), ...session.notices()];
    screen.show({
      name: 'running',
      title: `${version.name} is running`,
      body,
      keys: 'Enter: menu',
      onKey: ({ name }) => name === 'enter' && openMenu(),
    });
    void showWhatMatters();
  };
  const openMenu = (): void => {
    if (matters.has('menu') || matters.has('owner') || signal.aborted) return;
    matters.add('menu');
    showWhatMatters()
      .then(() => runMenu(context, visit, display?.monitors))
      .then(
        () => {
          matters.delete('menu');
          showRunning();
        },
        (error: unknown) => over.abort(error),
      );
  };
  const askInFront = async (ask: () => Promise<void>): Promise<void> => {
    matters.add('owner');
    await showWhatMatters();
    await ask().finally(() => matters.delete('owner'));
  };
  const showNews = (): void => {
    if (!signal.aborted) showRunning();
  };
  const react = (news: SojournEvent): void => {
    const isUrgent = news.event === 'warning' && URGENT_WARNINGS.includes(news.code ?? '');
    if (news.event === 'paused' && news.code === 'memory-unavailable') {
      // This pause ends by itself and needs no choice, so it is only shown while it lasts.
      matters.add('memory-awaited');
      showNews();
    } else if (news.event === 'continued' && matters.has('memory-awaited')) {
      matters.delete('memory-awaited');
      showNews();
    } else if (isUrgent || news.event === 'paused') {
      openMenu();
    } else if (news.event === 'stick-missing') {
      matters.add('stick-missing');
      void showWhatMatters();
    } else if (news.event === 'stick-back') {
      matters.delete('stick-missing');
      void showWhatMatters();
    }
  };

  screen.signal = signal;
  power.buttons.on('hotkey', openMenu);
  listeners.add(react);
  showRunning();
  borrowWhenChecked(context, visit, askInFront).then(showNews, (error: unknown) => over.abort(error));
  if (!signal.aborted) await new Promise((resolve) => signal.addEventListener('abort', resolve));
  loan.close();
  listeners.delete(react);
  power.buttons.off('hotkey', openMenu);
  // From here on the power button must not cut a question short: the save is what it asked for.
  screen.signal = undefined;
}
