const [LABELS, SCALE, ROW, TOP] = [470, 200, 20, 30];
const LONGEST_BAR = 1.5;

const escaped = (text) => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;');

/**
 * An SVG with a bar for each figure that has a target: the share of its allowance that it uses, so shorter is better.
 */
export function targetChart(figures) {
  const rows = figures.filter(({ met }) => met !== undefined);
  const height = TOP + rows.length * ROW + 10;
  const bars = rows.map(({ what, value, unit, atMost, atLeast, met }, index) => {
    const width = Math.round(SCALE * Math.min(LONGEST_BAR, atMost === undefined ? atLeast / value : value / atMost));
    const y = TOP + index * ROW;
    const target = atMost === undefined ? `≥ ${atLeast}` : `≤ ${atMost}`;
    return `<text x="${LABELS - 8}" y="${y + 12}" text-anchor="end">${escaped(what)}</text>
<rect x="${LABELS}" y="${y}" width="${Math.max(1, width)}" height="${ROW - 5}" fill="${met ? '#2a7f62' : '#c8452d'}"/>
<text x="${LABELS + Math.max(SCALE, width) + 6}" y="${y + 12}">${value} ${unit} (${target})</text>`;
  });
  const size = `width="${LABELS + SCALE * LONGEST_BAR + 130}" height="${height}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
${bars.join('\n')}
<path d="M${LABELS + SCALE} ${TOP - 6}V${height - 8}" stroke="#000" stroke-dasharray="3"/>
<text x="${LABELS + SCALE}" y="${TOP - 12}" text-anchor="middle">target (shorter is better)</text>
</svg>
`;
}
