"""The words by which columns and losses are recognised."""

import re


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


DELAY = _set(
    "latency latencies delay delays rtt rtts ping lag roundtrip owd oneway latenz latence latencia verzögerung"
)
ROUND_TRIP, ONE_WAY = _set("rtt rtts ping roundtrip"), _set("owd oneway uplink downlink")
SENT, RECEIVED = _set("sent send tx pub departure"), _set("received receive recv rx sub arrival")
CLOCK = _set("time timestamp stamp ts date datetime epoch t utc elapsed zeit")
SEQUENCE = _set("seq sequence seqno seqnum probe packet")
COUNTER = _set("id index idx n no nr number num count")
UNIT = _set("unit units uom einheit unité unidad")
AVERAGE = _set("avg mean average median")
# Beside one of these, a word for delay names something else.
NOT_A_DELAY = (
    _set("variation var variance jitter std stddev stdev sd mdev dev deviation spread range ipdv pdv diff delta change")
    | _set("min max minimum maximum timestamp stamp ts epoch date datetime at start end interval size bytes ttl")
    | _set("loss lost status ok success timeout threshold limit budget percent pct ratio rate sent received seq")
    | COUNTER
)
STATUS = _set("status result state outcome")
GOOD_FLAG = _set("success successful ok received replied alive reachable")
BAD_FLAG = _set("lost loss timeout timedout dropped drop failed error")
TRUE, FALSE = _set("1 1.0 true yes y t"), _set("0 0.0 false no n f")
LOST = _set("lost loss timeout timedout dropped nan na n/a #n/a null none inf infinity - * -- failed unreachable")
LOST |= {"", "timed out", "request timed out", "no response", "no reply", "no answer"}
FAILURE = re.compile(r"time[d ]*[-_ ]?out|fail|error|unreach|lost|loss|drop|expired|no.?(reply|answer|response)|down")

_FAILURE_STEMS = re.findall(
    "[^|]+",
    "timeout|timedout|timed out|timed_out|time-out|fail|error|unreach|lost|loss|drop|expired|down|refused|exceeded|"
    "offline|disconnect|unavailable|abort|exception|unable|cannot|could not|no reply|no answer|no response|no_re|"
    "no route|reset by|unknown host|not known|not reach|not connected|port is closed|port closed|fehler|erreur",
)
# Denials, settings, and other words that hold one of those stems.
_NO_FAILURE = re.compile(
    r"(?<![\w.=#])(?:no|without|0(?:\.0+)?%?)[ _]?(?:packet )?(?:error|loss|fail|drop|timeout)\w*"
    r"|\b\w+ ?[:=] ?(?:0|none|false)(?![\w.:])|timeout\w*[ :=]{1,3}(?:of |is )?\d|-timeout"
    r"|[a-z]down|down[a-z]|shutting down|failover|drop(?!s\b|ped|\b)|lossless|[a-z]loss"
)
# Totals, each with its figure in one of its groups.
_PROBES = "(?:packets|probes|pings|requests|samples)"
_LOSSES = "(?:lost|failed|dropped|errors|timeouts|failures)"
_FIGURE = r"(\d{1,9})(?=$|[,;/)]| +[(|]| +[a-z ]+[:=])"
_TOTALS = {
    "sent": rf"(?<![\w#=.:])(\d{{1,9}}) {_PROBES} (?:sent|tra\w*mitted)"
    rf"|(?<!bytes )\b(?:sent|transmitted|total)(?: {_PROBES})?(?:/\w+)* ?[:=,] *{_FIGURE}"
    # Without a noun or a colon, only the replies beside it show that it is a total.
    rf"|(?<![\w#=.:])(?:(\d{{1,9}}) sent|(?<!bytes )sent (\d{{1,9}})(?: {_PROBES})?)"
    r"\W+(?:and )?(?:\d+ )?(?:rec|repl|ans|got)",
    "lost": rf"(?:^\W*|[,;(] ?)(\d{{1,9}}) (?:{_PROBES} )?{_LOSSES}|\b{_LOSSES}(?: {_PROBES})? ?[:=,] *{_FIGURE}",
    "percent": r"(?<![\d.,])(\d{1,3}(?:[.,]\d{1,9})?) ?% (?:\w+ )?(?:los[st]|fail|drop)"
    r"|(?:loss|lost|failed)(?: rate)?\W{1,3}(\d{1,3}(?:[.,]\d{1,9})?) ?%",
}
TOTALS = {kind: re.compile(form, re.IGNORECASE) for kind, form in _TOTALS.items()}

# The names of columns that may change what the delays mean.
LOSSES = _set("lost loss losses drop drops dropped failed failures timeouts errors")
OTHER_LOSSES = _set("path db dbm train training val return frames voltage pressure")
EXIT = _set("exit exitcode rc returncode errno error")
CODE = EXIT | _set("code statuscode")
STATUS_NAME = STATUS | CODE | _set("http response ping probe reply grpc")
HOST = _set("host hostname target destination dest dst server address addr ip url endpoint peer hop source src")
HOST_NAME = HOST | _set("id name no remote ping probe line ipv v")
KIND = _set("event type kind direction protocol method")
MESSAGE = _set("msg message topic")
CAPTURE = re.compile(r"(frame|_ws|tcp|icmp|icmpv6|dns|http)\.[a-z]")
BINS = _set("count counts frequency occurrences percentile cdf bucket bin")
HISTOGRAM = (
    "the rows are a histogram's, not probes: give 'delays', each as often as it was counted and shuffled, in place of "
    "'path'; or 'unused': 'ignored' if they are probes"
)
ADDRESS = re.compile(r"(?<![\w.:])(?:\d{1,3}(?:\.\d{1,3}){3}|(?:[\da-f]{1,4}:){7}[\da-f]+|[\da-f:]*::(?::?[\da-f]+)+)")

WINDOWS_LOSS = re.compile(
    r"timed out|unreachable|general failure|expired in transit|transmit failed|hardware error|no resources"
    r"|needs to be fragmented|berschreitung|nicht erreichbar|allgemeiner fehler|attente de la demande"
    r"|impossible de joindre|défaillance générale|tiempo de espera agotado|inaccesible|error general|richiesta scaduta"
    r"|non raggiungibile|esgotado o tempo|inacessível|time-out bij|niet bereikbaar|limit czasu|nieosiągalny"
    r"|vypršel časový limit|zaman aşımı|gjorde time-?out|превышен интервал|недоступ|общий сбой"
    r"|请求超时|无法访问|一般故障"
    r"|要求等候逾時|無法連線|タイムアウト|到達できません|만료되었습니다|연결할 수 없습니다",
    re.IGNORECASE,
)
FOREIGN_WORDS = re.compile(
    rf"{WINDOWS_LOSS.pattern}|µs|\d ?мс|ответ от|毫秒|时间|時間|시간|ミリ秒|verzögerung|zeitüber|réponse", re.IGNORECASE
)


def words(name: str) -> list[str]:
    found = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return re.sub(r"\b(one) (way)\b|\b(round) (trip)\b", r"\1\2\3\4", " ".join(found)).split()


def names_a_delay(name: str) -> bool:
    return not DELAY.isdisjoint(words(name))


def states_failure(text: str) -> bool:
    def has_stem(text: str) -> bool:
        return any(stem in text for stem in _FAILURE_STEMS)

    return has_stem(text := text.lower()) and has_stem(_NO_FAILURE.sub("", text))
