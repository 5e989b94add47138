/** A shared issuer gives anyone a token for any audience, branch and environment. Only some claims tell whose job it is. */
import { type Dict, own } from '../base/data.js';

// Each says how much of its claim must be written out, before any wildcard.
const WHOLE = /^[^*?[]+$/;
const BEFORE_SLASH = /^[^*?[/]+\//;

const GITHUB = {
  repository_owner: WHOLE,
  repository_owner_id: WHOLE,
  repository_id: WHOLE,
  enterprise: WHOLE,
  enterprise_id: WHOLE,
  repository: BEFORE_SLASH,
  workflow_ref: BEFORE_SLASH,
  sub: /^(repo:[^*?[/]+\/|repository_(owner|owner_id|id):[^*?[:]+(:|$))/,
};
const GITLAB = {
  namespace_id: WHOLE,
  project_id: WHOLE,
  namespace_path: /^[^*?[/]+(\/|$)/,
  project_path: BEFORE_SLASH,
  sub: /^(project_path:[^*?[/]+\/|project_id:\d+:)/,
};

/** Anyone can get an account with these. */
const PUBLIC_ISSUERS: Dict<Dict<RegExp>> = {
  'https://token.actions.githubusercontent.com': GITHUB,
  'https://gitlab.com': GITLAB,
  'https://agent.buildkite.com': {
    organization_id: WHOLE,
    organization_slug: WHOLE,
    pipeline_id: WHOLE,
    sub: /^organization:[^*?[:]+:/,
  },
  'https://accounts.google.com': { sub: WHOLE, hd: WHOLE, email: /@[^*?[]+$/ },
};

/** Any job can have these, or choose them. A stranger can call another owner's reusable workflow, too. */
const ANYONES =
  /^(iss|aud|exp|nbf|iat|jti|ref(_\w+)?|(head|base)_ref|sha|\w+_sha|(build_)?(branch|tag|commit)|environment(_\w+)?|deployment_tier|event_name|workflow|job_workflow_ref|ci_config_ref_uri|pipeline_(source|slug)|run(ner)?_\w+|\w+_visibility|user_access_level|step_key)$/;

function namesOwnerElsewhere(claim: string, glob: string): boolean {
  // Subjects have many forms. One that starts with a wildcard, or has it for its first value, fixes no owner.
  if (claim === 'sub' && !/^(repo|project_path):/.test(glob)) return !/^([^:]*:)?[*?[]/.test(glob);
  const known = [own(GITHUB, claim), own(GITLAB, claim)].flatMap((pattern) => pattern ?? []);
  if (known.length > 0) return known.some((pattern) => pattern.test(glob));
  return !ANYONES.test(claim) && /[^*?]/.test(glob);
}

/** What a rule lacks, or undefined if it tells whose job it is. An issuer is taken for shared unless it is said not to be. */
export function ownerProblem(issuer: string, shared: boolean, claims: Dict<string>): string | undefined {
  const known = own(PUBLIC_ISSUERS, issuer.replace(/\/$/, ''));
  const namesOwner = ([claim, glob]: [string, string]): boolean =>
    known ? (own(known, claim)?.test(glob) ?? false) : !shared || namesOwnerElsewhere(claim, glob);
  if (Object.entries(claims).some(namesOwner)) return undefined;
  return known
    ? `Add one of these claims, with no wildcard in the owner's name: ${Object.keys(known).join(', ')}.`
    : 'Add a claim such as repository or project_path, with no wildcard in the owner\'s name. If every job of this issuer is yours, set "shared: false" on it.';
}
