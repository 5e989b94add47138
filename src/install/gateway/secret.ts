import { hash, randomBytes, timingSafeEqual } from 'node:crypto';

/** A gateway holds credentials, so it answers only those who know its secret. */
export function newSecret(): string {
  return randomBytes(16).toString('hex');
}

export function isSecret(offered: string | undefined, secret: string): boolean {
  return timingSafeEqual(hash('sha256', offered ?? '', 'buffer'), hash('sha256', secret, 'buffer'));
}
