/** Where an archive was built, by the Sigstore bundle that its registry keeps for it. */
import { type Dict, dict, memo, optionalString, own } from '../../../base/data.js';
import { messageOf, TufguardError, undefinedIfMissing } from '../../../base/errors.js';
import { LIMITS } from '../../../base/limits.js';
import { METADATA_PATH } from '../../../base/npm/names.js';
import { digestOf } from '../../../tuf/hashes.js';
import type { Guard } from '../../guard.js';
import { Repository } from '../../repository.js';
import type { Provenance, SignedArchive } from '../../signing.js';
import { SIGSTORE_ROOT, SIGSTORE_URL } from '../signatures/keys.js';
import type { PackageId } from '../source.js';
import { loadSigstore } from './load-sigstore.js';
import type { VerifiedBundle } from './sigstore.js';

const SLSA = /^https:\/\/slsa\.dev\/provenance\/v(0\.2|1)$/;
const MOST_BUNDLES = 8;
/** Each may speak only of repositories on its own host. npm accepts no other builders. */
const HOSTS: Dict<string> = {
  'https://token.actions.githubusercontent.com': 'github.com',
  'https://gitlab.com': 'gitlab.com',
};
/** Fulcio's certificate extensions. Those below 8 are GitHub's alone, and all that older certificates have. */
const FULCIO = '1.3.6.1.4.1.57264.1.';
const FIELDS = { oldCommit: 3, oldRepository: 5, repository: 12, commit: 13, workflow: 18 };

const listOf = (value: unknown): Dict[] => (Array.isArray(value) ? value.map(dict) : []);

function field({ extensions }: VerifiedBundle, number: number): string | undefined {
  const value = extensions.get(FULCIO + number);
  if (!value || number < 8) return value?.toString();
  // A DER string: a tag, and a length in one byte or as many more as that one says.
  const length = value[1] ?? 0;
  return value.toString('utf8', 2 + (length > 127 ? length - 128 : 0));
}

/** The builder's word is in the statement, and the issuer's in the certificate, so the source is read from the latter. */
export function provenanceIn(
  bundle: VerifiedBundle,
  { name, version }: PackageId,
  sha512: string | undefined,
): Provenance {
  const statement = dict(JSON.parse(bundle.payload.toString()));
  if (
    bundle.payloadType !== 'application/vnd.in-toto+json' ||
    !SLSA.test(optionalString(statement.predicateType) ?? '')
  )
    throw new Error('its statement is not SLSA provenance');
  const isThis = (subject: Dict): boolean =>
    decodeURIComponent(optionalString(subject.name) ?? '') === `pkg:npm/${name}@${version}` &&
    sha512 !== undefined &&
    dict(subject.digest).sha512 === sha512.toLowerCase();
  if (!listOf(statement.subject).some(isThis)) throw new Error('it is about other bytes or another version');
  const host = own(HOSTS, bundle.issuer ?? '');
  const source = field(bundle, FIELDS.repository) ?? `https://github.com/${field(bundle, FIELDS.oldRepository) ?? ''}`;
  if (host === undefined || !source.startsWith(`https://${host}/`))
    throw new Error(`${bundle.issuer ?? 'its issuer'} cannot vouch for ${source}`);
  return {
    repository: source.slice('https://'.length),
    workflow: field(bundle, FIELDS.workflow) ?? bundle.subject,
    commit: field(bundle, FIELDS.commit) ?? field(bundle, FIELDS.oldCommit),
  };
}

export class ProvenanceReader {
  readonly #guard: Guard;
  readonly #read = new Map<string, Promise<Provenance | undefined>>();
  #verifier: Promise<(bundle: unknown) => VerifiedBundle> | undefined;

  constructor(guard: Guard) {
    this.#guard = guard;
  }

  /** Undefined if `registry` has none. Throws if what it has does not verify. */
  of(id: PackageId, archive: SignedArchive, registry: string): Promise<Provenance | undefined> {
    return memo(this.#read, archive.path, async () => {
      const { cache, http } = this.#guard;
      const file = `provenance/${digestOf('sha256', `${archive.path} ${archive.hashes.sha512}`)}`;
      const stored = cache.read(file);
      const known = stored && (await this.#verify(stored, id, archive).catch(() => undefined));
      if (known) return known;
      const url = `${registry}-/npm/v1/attestations/${id.name.replace('/', '%2f')}@${encodeURIComponent(id.version)}`;
      const bytes = await http.bytes(url, { maxBytes: LIMITS.attestationBytes }).catch(undefinedIfMissing);
      const provenance = bytes && (await this.#verify(bytes, id, archive));
      if (bytes && provenance) cache.write(file, bytes);
      return provenance;
    });
  }

  async #verify(bytes: Buffer, id: PackageId, { hashes }: SignedArchive): Promise<Provenance | undefined> {
    const invalid = (cause: unknown): TufguardError =>
      new TufguardError(
        'PROVENANCE_INVALID',
        `The provenance of ${id.name}@${id.version} does not verify: ${messageOf(cause)}.`,
        {
          hint: "It was not used. Tell the registry's owner and the package's publisher.",
          cause,
        },
      );
    let listed: Dict[];
    try {
      listed = listOf(dict(JSON.parse(bytes.toString())).attestations);
    } catch {
      throw invalid('it is not JSON');
    }
    let failure: TufguardError | undefined;
    const offered = listed.filter(({ predicateType }) => SLSA.test(optionalString(predicateType) ?? ''));
    for (const { bundle } of offered.slice(0, MOST_BUNDLES)) {
      const verify = await (this.#verifier ??= this.#loadVerifier());
      try {
        return provenanceIn(verify(bundle), id, hashes.sha512);
      } catch (cause) {
        failure ??= invalid(cause);
      }
    }
    if (failure) throw failure;
    return undefined;
  }

  /** The trusted root comes from the repository that this project has npm's keys from, or else from Sigstore's own. */
  async #loadVerifier(): Promise<(bundle: unknown) => VerifiedBundle> {
    const guard = this.#guard;
    const { http, cache } = guard;
    const [url] =
      Object.entries(guard.project.config.repositories ?? {}).find(([, entry]) => entry.npmSignatures) ?? [];
    const repository =
      (url === undefined ? undefined : guard.repository(url, { metadata: METADATA_PATH })) ??
      new Repository({
        url: SIGSTORE_URL,
        metadataUrls: [SIGSTORE_URL],
        pin: SIGSTORE_ROOT,
        http,
        cache,
        keysOnly: true,
      });
    const { bundleVerifier } = await loadSigstore();
    const root = await repository.readTarget('trusted_root.json');
    try {
      return bundleVerifier(JSON.parse(root.toString()));
    } catch (cause) {
      const hint = 'Run "tufguard protect --update" with a newer tufguard.';
      throw new TufguardError('KEYS_INVALID', `trusted_root.json cannot be read: ${messageOf(cause)}.`, {
        hint,
        cause,
      });
    }
  }
}
