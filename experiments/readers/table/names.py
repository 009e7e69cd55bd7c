"""What publishers call their columns. A name is recognised only if every word of it is known for that part.

Names are compared with no case, accents, spaces or brackets, so that `Start_Date___Time` and `STARTDATETIME` agree.
"""

import re
from functools import cache, lru_cache

from .sheet import squashed

_LINK = "of the de du des del della di da la le l d van der in at"
_VISIT = "session sessions transaction event sesion sessie sessione ladevorgang ladevorgangs vorgang"
_STAY = f"{_VISIT} ev vehicle car"
_CHARGE = "charge charging recharge lade ladung laad carga recarga ricarica ladd lataus latauksen"
_WHEN = (
    "date time stamp day ts dt datum zeit uhrzeit punkt tijd tid tids dato fecha hora heure data ora aika horodatage "
    "utc gmt local lokal cet cest and und et y unix epoch ms iso actual"
)
_START = "start starts started starting begin beginn beginning anfang debut inicio inizio from von fra alku aloitus"
_END = "end ends ended ending stop stopp stopped finish finished ende eind einde fin fine fim slut slutt to bis until"
_PLUG_IN = (
    "plugin pluggedin connect connection connected arrival arrive arrived ankunft aankomst arrivee llegada arrivo"
)
_PLUG_OUT = (
    "plugout pluggedout unplug unplugged disconnect disconnection disconnected departure depart departed abfahrt "
    "vertrek salida partenza"
)
_ENERGY = (
    "energy energie energia energi kwh wh mwh consumption consumed usage volume verbrauch verbruik consommation "
    "consumo forbruk forbrug forbrukning kulutus lademenge energiemenge"
)
_LENGTH = "duration dauer duree duur duracion durata varighet kesto"
_LENGTH_UNITS = "time total in hours hour hrs hr h minutes mins min seconds secs sec s days hh mm ss"
_ID = "id no nr number num identifier uuid ref reference code name nummer"
_HOURS = "hour hours hr he stunde heure hora ora uur timme tunti godzina hodina"
_PERIODS = "period periodo periode sp ptu isp interval mtu time"

_PARTS: dict[str, list[tuple[str, str]]] = {
    # For each part, from the best kind of name to the worst: words of which one must be there, and words that may be.
    "arrival": [
        (_PLUG_IN, f"{_START} {_WHEN} {_STAY}"),
        (_START, f"{_WHEN} {_STAY} parking"),
        (_START, f"{_WHEN} {_STAY} {_CHARGE}"),
    ],
    "departure": [
        (_PLUG_OUT, f"{_END} {_WHEN} {_STAY}"),
        (_END, f"{_WHEN} {_STAY} connection connect parking"),
        (_END, f"{_WHEN} {_STAY} {_CHARGE}"),
    ],
    "stated_departure": [("stated requested planned expected", f"departure userinputs {_WHEN}")],
    "day": [("date datum dato fecha data day", f"{_STAY} {_CHARGE}")],
    "duration": [
        (
            "plugin plugged connected connection parking parked dwell stay standzeit",
            f"{_LENGTH} {_LENGTH_UNITS} {_STAY}",
        ),
        (f"{_LENGTH} totaltime sessiontime sessionlength", f"{_LENGTH_UNITS} {_STAY}"),
        (_CHARGE, f"{_LENGTH} {_LENGTH_UNITS} zeit tijd {_STAY}"),
    ],
    "energy_kwh": [
        (
            _ENERGY,
            f"{_VISIT} {_CHARGE} total totale totaal delivered charged supplied provided dispensed transferred used el "
            "electricity amount sum gesamt geladen geladene delivree consommee erogata entregada consumida",
        ),
        (_ENERGY, "requested demand need needed required"),
    ],
    "meter_start": [("meterstart startmeter metervaluestart zahlerstandstart", "value reading wh kwh")],
    "meter_stop": [("meterstop meterend endmeter stopmeter metervaluestop zahlerstandende", "value reading wh kwh")],
    "max_kw": [
        (
            "power kw rating leistung puissance potencia potenza vermogen effekt",
            f"{_CHARGE} max maximum maximale maxima rated nominal nominale nenn peak charger connector evse port w",
        )
    ],
    "session": [
        (f"{_VISIT} cdr", f"{_ID} {_CHARGE}"),
        ("id objectid", ""),
    ],
    "ev": [
        ("ev vehicle car vin fahrzeug vehicule", "id no nr number identifier"),
        ("user driver customer nutzer kunde utilisateur usuario bruker", "id no nr number identifier"),
        ("card rfid idtag token badge", "id start auth tag number"),
    ],
    "charger": [
        (
            "charger chargepoint chargingpoint chargebox cp evse station ladepunkt ladestation laadpaal borne",
            f"{_ID} charging",
        ),
        ("site garage location standort", _ID),
    ],
    "opened": [("created creation opened", f"{_WHEN} {_STAY} on")],
    "battery_kwh": [("battery batterie akku capacity", f"size kapazitat usable kwh {_STAY}")],
    "soc_arrival": [("soc stateofcharge", f"{_START} {_PLUG_IN} initial percent pct battery")],
    "soc_requested": [("soc stateofcharge", f"{_END} {_PLUG_OUT} final target requested percent pct battery")],
    "meter": [
        (
            "meter customer household house dwelling consumer bus node site lclid mpan nmi ean cups zahler id name",
            f"{_ID} load serial point metering",
        )
    ],
    "minute": [("minute minutes min minuto mi quarter viertelstunde subhour", "of hour")],
    "bus": [("bus node knoten", f"{_ID} grid")],
    "zone": [("timezone tz zeitzone", f"{_START} {_END}")],
    "hour": [
        (f"{_HOURS} {_PERIODS}", f"{_START} {_END} settlement delivery trading opr day number no nr index utc cet")
    ],
    "when": [
        (f"{_WHEN} year month mtu seconds", f"{_START} {_END} {_HOURS} {_PERIODS} settlement delivery trading valid")
    ],
}
_SOME_WORD = {
    "start": _START,
    "end": f"{_END} he till",
    "issued": (
        "created published publish publication updated modified issued retrieved downloaded exported generated "
        "printed emision erstellt"
    ),
    "price": "price prices preis prix precio prezzo preco prijs pris hinta cena rate tariff tarif lmp lbmp rrp spot",
    "load": "load demand power consumption last verbrauch charge solar pv generation output profile shape pu kw mw",
    "generation": "solar pv photovoltaic photovoltaik generation wind",
    "export": "export exported exports einspeisung teruglevering",
    "total": "total totals sum summe gesamt average avg mean min max minimum maximum",
    "hour": _HOURS,
    "value": "value values wert valeur valor valore waarde amount",
    "serial": "no nr num number seq sequence row record pos position group code counter count flag quality status key",
    "count": "id index year month week weekday unnamed version",
}


def words(name: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return [word for word in map(squashed, re.split(r"[\W_]+", parted)) if word]


def says(name: str, what: str) -> bool:
    """Whether any word of the name, or a long one at its end, is of this kind."""
    known = _SOME_WORD[what].split()
    if what in ("start", "end") and re.search(f"{what}(time|date)|(period|interval|hour){what}", squashed(name)):
        return True
    return any(word in known or word.endswith(tuple(one for one in known if len(one) > 4)) for word in words(name))


@lru_cache(maxsize=4096)
def rank(name: str, part: str) -> int | None:
    """0 for the best kind of name for this part, and None for a name that is not known for it."""
    bare = squashed(re.sub(r"\(.*?\)|\[.*?\]", "", name))
    if len(bare) > 60:
        return None
    return next((n for n, (needed, others) in enumerate(_PARTS[part]) if _spells(bare, needed, others)), None)


def is_familiar(name: str) -> bool:
    return says(name, "price") or says(name, "load") or any(rank(name, part) is not None for part in _PARTS)


@cache
def _vocabulary(needed: str, others: str) -> dict[str, bool]:
    return dict.fromkeys(f"{others} {_LINK}".split(), False) | dict.fromkeys(needed.split(), True)


@lru_cache(maxsize=4096)
def _spells(text: str, needed: str, others: str) -> bool:
    vocabulary = _vocabulary(needed, others)
    reached = {0: False}  # for each length that known words can spell, whether a needed one is among them
    for start in range(len(text)):
        for end in range(start + 1, min(start + 18, len(text)) + 1) if start in reached else ():
            if (word := text[start:end]) in vocabulary:
                reached[end] = reached.get(end, False) or reached[start] or vocabulary[word]
    return reached.get(len(text), False)
