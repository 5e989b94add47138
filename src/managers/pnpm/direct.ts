/**
 * pnpm holds each archive to its digest itself, and the tree gate needs no archive whose files have a signed digest.
 * So pnpm is sent to the registry for those. After a wrong digest or an outage it asks again, and then meets the
 * fetch gate, which says why. A 401, 403 or 404 it reports itself.
 */
import { dict } from '../../base/data.js';
import { archiveTarget } from '../../base/npm/names.js';
import type { PackageId } from '../../guard/npm/fetch-gate.js';
import { listedIn } from '../../guard/signing.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import { hostSettings, proxyFor } from '../../net/settings.js';
import { strongestSri } from '../../tuf/hashes.js';
import type { Start } from './protocol.js';

export class DirectArchives {
  readonly #install: RegistryInstall;
  readonly #isOn: boolean;
  readonly #asked = new Set<string>();
  /** The names whose signed index pnpm was given. */
  readonly served = new Set<string>();

  constructor(install: RegistryInstall, { args, version }: Start) {
    const { level, http } = install.guard;
    this.#install = install;
    // Older pnpms have made their client before they take our settings.
    const retries = parseInt(version) >= 11;
    this.#isOn =
      retries && level !== 'audit' && !http.settings.offline && !args.some((arg) => /checksums|force/.test(arg));
  }

  /** Where pnpm is to fetch the archive, if not from the gateway. */
  async urlOf(id: PackageId): Promise<string | undefined> {
    const { gate, guard } = this.#install;
    const key = `${id.name}@${id.version}`;
    if (!this.#isOn || this.#asked.has(key)) return undefined;
    this.#asked.add(key);
    const url = new URL(gate.router.route(id.name).registry + archiveTarget(id.name, id.version));
    const { settings } = guard.http;
    // pnpm takes no credentials along when it is redirected.
    if (url.username || hostSettings(settings, url).prefix || settings.cert || proxyFor(settings, url))
      return undefined;
    const target = await gate.admit(id).catch(() => undefined);
    if (!target || listedIn(target) === undefined) return undefined;
    const expected = [...this.#install.lockedDigests(id)];
    if (this.served.has(id.name)) expected.push(dict((await gate.manifest(id))?.dist).integrity as string | undefined);
    return expected.length > 0 && expected.every((digest) => digest === strongestSri(target.hashes))
      ? url.href
      : undefined;
  }
}
