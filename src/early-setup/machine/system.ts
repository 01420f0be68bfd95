// What the system's own start-up scripts provide; see rootfs/.
import { existsSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { attribute, entries } from '../../common/sysfs.ts';
import type { Account } from '../../vm/surroundings.ts';

export const SHARED = '/usr/share/sojourn';
export const RUNTIME = '/run/sojourn';
export const WORKSPACE = `${RUNTIME}/workspace`;
export const GUEST_FOLDER = `${RUNTIME}/guest`;
export const MEMORY_FOLDER = '/dev/shm';

const POLL_MS = 100;
const DHCP_MS = 15_000;
/** How long a network card may take to notice its cable. */
const CARRIER_MS = 1500;

export type UserName = 'sojourn-vm' | 'sojourn-display';

export async function waitUntil(condition: () => boolean, signal?: AbortSignal): Promise<void> {
  while (!condition()) {
    signal?.throwIfAborted();
    await sleep(POLL_MS);
  }
}

export function systemReached(
  stage: 'disks-ready' | 'devices-ready' | 'system-in-ram',
  signal?: AbortSignal,
): Promise<void> {
  return waitUntil(() => existsSync(`${RUNTIME}/${stage}`), signal);
}

/**
 * Ends the service, upon which `init` powers off. Node's orderly exit can wait for ever for a compiler thread, and
 * would leave the PC on. So the service leaves word that it has finished, and kills itself.
 */
export function switchOff(): void {
  writeFileSync(`${RUNTIME}/finished`, '');
  process.kill(process.pid, 'SIGKILL');
}

/** Whether the start-up went on without waiting for some driver, which had hung. */
export const aDriverHung = (): boolean => existsSync(`${RUNTIME}/driver-hung`);

function readTable(file: '/etc/passwd' | '/etc/group'): string[][] {
  const lines = attribute(file).split('\n');
  return lines.map((line) => line.split(':'));
}

export function account(name: UserName): Account {
  const [, , uid, gid] = readTable('/etc/passwd').find(([user]) => user === name) ?? [];
  if (!uid || !gid) throw new Error(`The system has no user ${name}.`);
  const groups = readTable('/etc/group').filter(([, , , members]) => members?.split(',').includes(name));
  return { uid: Number(uid), gid: Number(gid), groups: groups.map(([, , id]) => Number(id)) };
}

/** QEMU passes a guest's pings on through a kind of socket that Linux grants to no group by default. */
export function allowGuestPing(): void {
  const { gid } = account('sojourn-vm');
  writeFileSync('/proc/sys/net/ipv4/ping_group_range', `${gid} ${gid}`);
}

export const pcName = (): string =>
  `${attribute('/sys/class/dmi/id/sys_vendor')} ${attribute('/sys/class/dmi/id/product_name')}`.trim() || 'a PC';

export const hasRoute = (): boolean => /^\S+\t[0-9A-F]{8}\t/m.test(attribute('/proc/net/route'));

function hasCable(): boolean {
  const cards = entries('/sys/class/net').filter((name) => name !== 'lo');
  return cards.some((name) => attribute('/sys/class/net', name, 'carrier') === '1');
}

/** Whether the PC is on a network. It waits for an address only if one may be coming, by cable or by Wi-Fi. */
export async function hasNetwork(): Promise<boolean> {
  await systemReached('devices-ready');
  const wifiIsOn = entries('/run/wpa_supplicant').length > 0;
  const patience = hasCable() || wifiIsOn ? DHCP_MS : CARRIER_MS;
  await waitUntil(hasRoute, AbortSignal.timeout(patience)).catch(() => {});
  return hasRoute();
}
