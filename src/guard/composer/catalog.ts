import { type IndexFile, type Listed, parseIndex } from '../../base/composer/index-file.js';
import { indexTarget, isDevVersion, isName, nameMatches } from '../../base/composer/names.js';
import { type Dict, dict, memo, optionalString } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { redact } from '../../base/urls.js';
import type { Repository } from '../repository.js';

/** A signed index with the target that it was verified against. */
export interface SignedIndex extends IndexFile {
  readonly path: string;
}

/** What a repository's signed indexes say of a name. */
export interface Listing {
  readonly versions: readonly (Listed & { readonly index: string })[];
}

/** How packages.json says where the rest is. */
interface Directory {
  readonly root: SignedIndex;
  /** The URL of a package's file, with `%package%` in it. */
  readonly template: string | undefined;
  readonly available: ((name: string) => boolean) | undefined;
}

const strings = (value: unknown): string[] =>
  Array.isArray(value) ? value.filter((item) => typeof item === 'string') : [];

/** The signed indexes of one protected Composer repository, each fetched and verified once. */
export class Catalog {
  readonly repository: Repository;
  readonly #rootUrl: string;
  readonly #files = new Map<string, Promise<SignedIndex | undefined>>();
  #directory: Promise<Directory> | undefined;

  constructor(repository: Repository, rootUrl: string) {
    this.repository = repository;
    this.#rootUrl = rootUrl;
  }

  /** The index at a URL, or undefined if none is signed. One that is signed and cannot be fetched is a failure. */
  file(url: string): Promise<SignedIndex | undefined> {
    const path = indexTarget(this.repository.url, url);
    if (path === undefined) return Promise.resolve(undefined);
    return memo(this.#files, path, async () => {
      const target = await this.repository.find(path);
      if (!target) return undefined;
      return { ...parseIndex(await this.repository.read(target, 'index', url), redact(url)), path };
    });
  }

  /** The signed packages.json. */
  async root(): Promise<SignedIndex> {
    return (await this.#readDirectory()).root;
  }

  /**
   * The versions of a name, or undefined if the repository does not sign the name.
   * With `wanted`, the file of branches or of releases is left unread if the other has that version.
   */
  async listing(name: string, wanted?: string): Promise<Listing | undefined> {
    const { root, template, available } = await this.#readDirectory();
    const files: (SignedIndex | undefined)[] = [];
    if (template === undefined) files.push(...(await this.#withIncludes(root)));
    else if (root.packages.has(name)) files.push(root);
    else if (available?.(name) ?? true) {
      for (const suffix of isDevVersion(wanted ?? '') ? ['~dev', ''] : ['', '~dev']) {
        const file = await this.file(template.replaceAll('%package%', name + suffix));
        files.push(file);
        if (file?.packages.get(name)?.some(({ version }) => version === wanted)) break;
      }
    }
    const listing = files.filter((file) => file !== undefined).filter((file) => file.packages.has(name));
    if (listing.length === 0) return undefined;
    const versions = listing.flatMap(({ packages, path }) =>
      (packages.get(name) ?? []).map((listed) => ({ ...listed, index: path })),
    );
    return { versions };
  }

  /** The URL of the file that Composer would ask for a name's releases, if it would ask. */
  async urlOf(name: string): Promise<string | undefined> {
    const { template, available } = await this.#readDirectory();
    return (available?.(name) ?? true) ? template?.replaceAll('%package%', name) : undefined;
  }

  /** The name whose file is at a URL. */
  async nameAt(url: string): Promise<string | undefined> {
    const { template } = await this.#readDirectory();
    const [before, after] =
      indexTarget(this.repository.url, template?.replace('%package%', '%00') ?? '')?.split('\0') ?? [];
    const path = indexTarget(this.repository.url, url) ?? '';
    if (before === undefined || after === undefined || !path.startsWith(before) || !path.endsWith(after))
      return undefined;
    const name = path.slice(before.length, path.length - after.length).replace(/~dev$/, '');
    return isName(name) ? name : undefined;
  }

  /** Whether packages.json names the URL as one that answers queries. Those cannot be signed, and install nothing. */
  async isService(url: string): Promise<boolean> {
    const { data } = await this.root();
    return [data.search, data.list, data['providers-api'], dict(data.filter)['summary-url']].some((template) => {
      const prefix = this.absolute(template)?.replace(/[%?].*/s, '');
      return prefix !== undefined && url.startsWith(prefix);
    });
  }

  /** Composer takes a URL in packages.json that starts with a slash to be on the repository's host. */
  absolute(url: unknown): string | undefined {
    const text = optionalString(url) || undefined;
    return text?.startsWith('/') ? new URL(this.repository.url).origin + text : text;
  }

  #readDirectory(): Promise<Directory> {
    return (this.#directory ??= this.#needFile(this.#rootUrl).then((root) => {
      const { data } = root;
      const template = this.absolute(data['metadata-url']) ?? this.absolute(data['providers-lazy-url']);
      if (!data['metadata-url'] && data['providers-url']) {
        throw new TufguardError('INDEX_UNSUPPORTED', `${this.repository.url} has only Composer 1 provider files.`, {
          hint: "Ask the repository's owner to publish a metadata-url.",
        });
      }
      return { root, template, available: data['metadata-url'] ? availability(data) : undefined };
    }));
  }

  async #needFile(url: string): Promise<SignedIndex> {
    const file = await this.file(url);
    if (file) return file;
    throw new TufguardError('UNSIGNED', `${this.repository.url} does not sign ${redact(url)}.`, {
      hint: "Check the repository's URL, or tell its owner.",
    });
  }

  async #withIncludes(root: SignedIndex): Promise<SignedIndex[]> {
    const files = new Set([root]);
    for (const { data } of files) {
      const included = Object.keys(dict(data.includes)).map((path) => this.#needFile(this.repository.url + path));
      for (const file of await Promise.all(included)) files.add(file);
    }
    return [...files];
  }
}

function availability(data: Dict): Directory['available'] {
  const names = new Set(strings(data['available-packages']).map((name) => name.toLowerCase()));
  const patterns = strings(data['available-package-patterns']);
  if (names.size + patterns.length === 0) return undefined;
  return (name) => names.has(name) || patterns.some((pattern) => nameMatches(pattern, name));
}
