import { type IndexFile, type Listed, parseIndex } from '../../base/composer/index-file.js';
import { indexTarget, isDevVersion, isName, nameMatches } from '../../base/composer/names.js';
import { type Dict, dict, memo, optionalString } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { redact } from '../../base/urls.js';
import type { Repository } from '../repository.js';

/** An index with the path of its target. */
export interface PlacedIndex extends IndexFile {
  readonly path: string;
}

/** What a repository's indexes say of a name. */
export interface Listing {
  readonly versions: readonly (Listed & { readonly index: string })[];
}

/** How packages.json says where the rest is. */
interface Directory {
  readonly root: PlacedIndex;
  /** The URL of a package's file, with `%package%` in it. */
  readonly template: string | undefined;
  readonly available: ((name: string) => boolean) | undefined;
}

const strings = (value: unknown): string[] =>
  Array.isArray(value) ? value.filter((item) => typeof item === 'string') : [];

type Load = (path: string, url: string) => Promise<Buffer | undefined>;

/** The indexes of one Composer repository, found as Composer finds them, and each loaded once. */
export class IndexFiles {
  readonly url: string;
  readonly #rootUrl: string;
  readonly #load: Load;
  readonly #files = new Map<string, Promise<PlacedIndex | undefined>>();
  #directory: Promise<Directory> | undefined;

  constructor(url: string, rootUrl: string, load: Load) {
    this.url = url;
    this.#rootUrl = rootUrl;
    this.#load = load;
  }

  /** The index at a URL, or undefined if there is none. */
  file(url: string): Promise<PlacedIndex | undefined> {
    const path = indexTarget(this.url, url);
    if (path === undefined) return Promise.resolve(undefined);
    return memo(this.#files, path, async () => {
      const bytes = await this.#load(path, url);
      return bytes && { ...parseIndex(bytes, redact(url)), path };
    });
  }

  /** packages.json. */
  async root(): Promise<PlacedIndex> {
    return (await this.#readDirectory()).root;
  }

  /**
   * The versions of a name, or undefined if the repository does not have the name.
   * With `wanted`, the file of branches or of releases is left unread if the other has that version.
   */
  async listing(name: string, wanted?: string): Promise<Listing | undefined> {
    const { root, template, available } = await this.#readDirectory();
    const files: (PlacedIndex | undefined)[] = [];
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
    const [before, after] = indexTarget(this.url, template?.replace('%package%', '%00') ?? '')?.split('\0') ?? [];
    const path = indexTarget(this.url, url) ?? '';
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
    return text?.startsWith('/') ? new URL(this.url).origin + text : text;
  }

  #readDirectory(): Promise<Directory> {
    return (this.#directory ??= this.#needFile(this.#rootUrl).then((root) => {
      const { data } = root;
      const template = this.absolute(data['metadata-url']) ?? this.absolute(data['providers-lazy-url']);
      if (!data['metadata-url'] && data['providers-url']) {
        throw new TufguardError('INDEX_UNSUPPORTED', `${this.url} has only Composer 1 provider files.`, {
          hint: "Ask the repository's owner to publish a metadata-url.",
        });
      }
      return { root, template, available: data['metadata-url'] ? availability(data) : undefined };
    }));
  }

  async #needFile(url: string): Promise<PlacedIndex> {
    const file = await this.file(url);
    if (file) return file;
    throw new TufguardError('UNSIGNED', `${this.url} does not sign ${redact(url)}.`, {
      hint: "Check the repository's URL, or tell its owner.",
    });
  }

  async #withIncludes(root: PlacedIndex): Promise<PlacedIndex[]> {
    const files = new Set([root]);
    for (const { data } of files) {
      const included = Object.keys(dict(data.includes)).map((path) => this.#needFile(this.url + path));
      for (const file of await Promise.all(included)) files.add(file);
    }
    return [...files];
  }
}

/** The signed indexes of a protected repository. An unsigned one is none; a signed one that cannot be fetched fails. */
export class Catalog extends IndexFiles {
  readonly repository: Repository;

  constructor(repository: Repository, rootUrl: string) {
    super(repository.url, rootUrl, async (path, url) => {
      const target = await repository.find(path);
      return target && repository.read(target, 'index', url);
    });
    this.repository = repository;
  }
}

function availability(data: Dict): Directory['available'] {
  const names = new Set(strings(data['available-packages']).map((name) => name.toLowerCase()));
  const patterns = strings(data['available-package-patterns']);
  if (names.size + patterns.length === 0) return undefined;
  return (name) => names.has(name) || patterns.some((pattern) => nameMatches(pattern, name));
}
