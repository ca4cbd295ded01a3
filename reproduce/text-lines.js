/** Lines of random English and Chinese words, drawn by ImageMagick, and what PaddleOCR's recognizer reads in them. */
import { execFileSync } from 'node:child_process';
import { randomUniform } from 'einloom';

export const HEIGHT = 48;

const ENGLISH = `river stone window paper market yellow signal quick table garden orbit lamp Friday bridge invoice total
  amount Street North office number please return before March station ticket price coffee engine winter London quality
  express jacket value fox judge maze public health report energy school family travel museum kitchen Box delivery`;
const CHINESE = `中国 北京 上海 学生 老师 时间 工作 朋友 电话 医院 银行 发票 金额 日期 地址 公司 产品 质量 价格 服务 安全 注意 欢迎 谢谢
  今天 明年 天气 火车 飞机 城市 道路 河流 森林 花园 咖啡 米饭 水果 苹果 历史 文化 科学 技术 经济 社会 世界 问题 方法 结果 开始 结束
  快乐 健康 重要 简单 困难 美丽 颜色 音乐 电影 图书 报纸 新闻 会议 计划 旅游 酒店 房间 钥匙 窗户 桌子 衣服 眼睛 声音 故事 孩子 母亲
  春节 冬季 温度 速度 距离 机器 网络 数据 密码 账户 邮件 签名 合同 法律 政府 农村 工厂 市场 商店 餐厅 厨房 蔬菜 牛奶 鸡蛋 熊猫 蝴蝶`;

const LANGUAGES = {
  English: { font: 'DejaVu-Sans', words: ENGLISH.split(/\s+/), joint: ' ', letterWidth: 0.6 },
  Chinese: { font: 'Droid-Sans-Fallback', words: CHINESE.split(/\s+/), joint: '', letterWidth: 1 },
};

/** Calibration and test draw on different halves of the words, so the test has letters that calibration never saw. */
export function textLines(language, { count, width, half, seed }) {
  const { font, words, joint, letterWidth } = LANGUAGES[language];
  const own = words.filter((_, at) => at % 2 === half);
  const draws = randomUniform([count * 32], { seed }).data.values();
  const random = (size) => Math.floor(size * draws.next().value);
  const lines = Array.from({ length: count }, () => {
    const size = 24 + random(9);
    const word = () => (joint && random(4) === 0 ? String(random(10000)) : own[random(own.length)]);
    const fits = (text) => text.length * size * letterWidth < width - 12;
    let text = word();
    for (let longer = text; fits(longer); longer += joint + word()) text = longer;
    return { text, size, left: 3 + random(6), base: 32 + random(5) };
  });
  const drawing = lines.flatMap(({ text, size, left, base }, at) => [
    ...['-pointsize', String(size)],
    ...['-annotate', `+${left}+${HEIGHT * at + base}`, text],
  ]);
  const canvas = ['-size', `${width}x${HEIGHT * count}`, 'xc:white', '-font', font];
  const gray = execFileSync('convert', [...canvas, ...drawing, '-depth', '8', 'gray:-'], { maxBuffer: Infinity });
  const pixels = HEIGHT * width;
  const data = Float32Array.from(
    { length: 3 * gray.length },
    (_, at) => gray[Math.floor(at / (3 * pixels)) * pixels + (at % pixels)] / 127.5 - 1,
  );
  return { texts: lines.map(({ text }) => text), images: { data, shape: [count, 3, HEIGHT, width] } };
}

/** The best class at each step, without repeats and blanks. `keys` are the letters of the classes from 1 on. */
export function readLine({ data, dims: [, steps, classes] }, keys) {
  const best = Array.from({ length: steps }, (_, step) => {
    const row = data.subarray(step * classes, (step + 1) * classes);
    return row.reduce((top, score, at) => (score > row[top] ? at : top), 0);
  });
  const letters = best.filter((top, step) => top !== 0 && top !== best[step - 1]).map((top) => keys[top - 1] ?? ' ');
  return letters.join('').trim();
}
