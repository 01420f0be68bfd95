/** Events of a running VM, on the stick and under `sojourn run` alike. docs/events.md says what each means. */
export type VisitEvent =
  | { event: 'no-kvm'; cause: 'cpu' | 'firmware' | 'permission' | 'fault' }
  | { event: 'recovered'; version: string }
  | {
      event: 'running';
      resumed: boolean;
      accelerator: 'kvm' | 'tcg';
      bytesRead: number;
      version: string;
      pid: number | undefined;
    }
  | { event: 'guest-output'; line: string }
  | { event: 'memory-loaded' }
  | { event: 'memory-gathered' }
  | { event: 'moved' }
  | { event: 'cached' }
  | { event: 'cache-stopped' }
  | { event: 'unreachable' }
  | { event: 'reachable' }
  | { event: 'log-waiting' }
  | { event: 'log-resumed' }
  | { event: 'log-damaged' }
  | { event: 'clock-set' }
  | { event: 'clock-not-set' }
  | { event: 'trickled'; bytes: number; unsent: number }
  | { event: 'checkpoint'; version: string; bytesWritten: number; pausedMs: number }
  | {
      event: 'paused';
      code: 'workspace-full' | 'vault-full' | 'disk-unavailable' | 'memory-unavailable' | 'disk-damaged';
    }
  | { event: 'continued' }
  | { event: 'save-failed'; code: string }
  | { event: 'rescue-incomplete'; version: string; missing: { part: string; offset: number; length: number }[] }
  | { event: 'saved'; version: string; bytesWritten: number; state?: 'off' | 'suspended' };
