/** Whose a name is. Nothing goes to upstream, or is signed from it, without asking here. */
import { TufguardError } from '../../base/errors.js';
import { indexTarget } from '../../base/npm/names.js';
import { mirroredOrigin } from '../../base/npm/origin.js';
import { signedIndex } from '../../publisher/mirror/holdings.js';
import { rolesCovering } from '../../publisher/roles/layout.js';
import type { State } from '../../publisher/storage/published-state.js';
import type { StorageReader } from '../../publisher/storage/storage.js';
import { pathMatches } from '../../tuf/delegations.js';
import { type Decisions, readDecisions } from './decisions.js';

/** What `--packages '*'` delegates, as to an online key. It says nothing of whose a name is. */
const EVERY_NAME = ['*/index.json', '@*/*/index.json'];

export function ownName(name: string): TufguardError {
  return new TufguardError(
    'NOT_FOUND',
    `${name} is one of this registry's own names, so upstream is not asked for it.`,
    {
      hint: 'Publish it to this registry.',
    },
  );
}

export class Names {
  readonly #declared: readonly string[];
  readonly #reader: StorageReader;
  #decided: [State, Promise<Decisions>] | undefined;
  readonly #origins = new Map<string, { readonly sha256: string | undefined; readonly isUpstream: boolean }>();

  /** `declared` holds patterns of target paths. */
  constructor(declared: readonly string[], reader: StorageReader) {
    this.#declared = declared;
    this.#reader = reader;
  }

  async source(state: State, name: string): Promise<'upstream' | 'here' | undefined> {
    const file = (await state.find(indexTarget(name)))?.file;
    if (!file) return undefined;
    let known = this.#origins.get(name);
    if (!known || known.sha256 !== file.hashes.sha256) {
      const index = await signedIndex(state, name);
      known = { sha256: file.hashes.sha256, isUpstream: index !== undefined && mirroredOrigin(index) !== undefined };
      this.#origins.set(name, known);
    }
    return known.isUpstream ? 'upstream' : 'here';
  }

  /** Declared, delegated, claimed or published here. */
  async isOurs(state: State, name: string): Promise<boolean> {
    const { pathMatching } = state.ecosystem;
    const isReserved = [name, name.toLowerCase()].map(indexTarget).some((path) => {
      const delegated = rolesCovering(state.top, path, pathMatching).flatMap(({ grant }) => grant.paths ?? []);
      const patterns = [...this.#declared, ...delegated.filter((pattern) => !EVERY_NAME.includes(pattern))];
      return patterns.some((pattern) => pathMatches(pattern, path, pathMatching));
    });
    if (isReserved || (await this.source(state, name)) === 'here') return true;
    if (this.#decided?.[0] !== state) this.#decided = [state, readDecisions(this.#reader)];
    const [, decisions] = this.#decided;
    decisions.catch(() => (this.#decided = undefined));
    return (await decisions).claimed.includes(name);
  }
}
