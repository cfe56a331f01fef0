import * as z from "zod";

const expressionSchema = z.object({
  key: z.string(),
  operator: z.enum(["In", "NotIn", "Exists", "DoesNotExist"]),
  values: z.array(z.string()).optional(),
});

export const labelSelectorSchema = z.object({
  matchLabels: z.record(z.string(), z.string()).optional(),
  matchExpressions: z.array(expressionSchema).max(64).optional(),
});

type Labels = Record<string, string>;

export function selects(selector: z.infer<typeof labelSelectorSchema>, labels: Labels): boolean {
  const { matchLabels = {}, matchExpressions = [] } = selector;
  return (
    Object.entries(matchLabels).every(([key, value]) => labels[key] === value) &&
    matchExpressions.every((expression) => holds(expression, labels))
  );
}

function holds({ key, operator, values = [] }: z.infer<typeof expressionSchema>, labels: Labels) {
  const exists = Object.hasOwn(labels, key);
  const isIn = values.some((value) => labels[key] === value);
  return { In: isIn, NotIn: !isIn, Exists: exists, DoesNotExist: !exists }[operator];
}
