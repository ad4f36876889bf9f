"""Lists the usual words of column names in English, German, French, Dutch, Spanish and others.

Patterns match whole words of folded text: lower case, no accents, one space between words.
"""

import functools
import re
import unicodedata


@functools.lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Reduces a name to plain words: `EnergíaVertida_kWh` becomes `energia vertida kwh`."""
    text = re.sub(r"(?i)\b([kmg]|kilo|mega|giga)[ -](wh?|watts?)\b", r"\1\2", text)
    text = re.sub(
        r"(?i:[kmg]whs?)|[kKMG]W(?i:att)?s?(?![a-z])", lambda m: f" {m[0].lower()} ", text
    )
    letters = unicodedata.normalize("NFKD", text)
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return " ".join(re.findall(r"[^\W_]+", text))


def says(folded: str, *patterns: re.Pattern[str]) -> bool:
    """Tells whether folded text holds a word of any of the patterns."""
    return any(pattern.search(folded) for pattern in patterns)


def without(folded: str, *patterns: re.Pattern[str]) -> str:
    """Removes the words of each pattern in turn, to show what else a text says."""
    for pattern in patterns:
        folded = pattern.sub("", folded)
    return folded


def _any_of(alternatives: str) -> re.Pattern[str]:
    """Compiles alternatives that are set apart by white space. `_` is an optional space."""
    return re.compile(rf"\b(?:{'|'.join(alternatives.split()).replace('_', ' ?')})\b")


# Time
TIME = _any_of(r"""
    \w*time\w* \w*date \w*datum dato \w*zeit\w* tijd\w* fecha\w* hora\w* heures? horodat\w+ hours?
    hr he day dag tag jour dia uur stunde period\w* interval\w* ds ts tstp dt unix epoch utc start
    end from von van local\w* last_changed year jahr annee jaar ano
""")
START = _any_of(r"start\w* from begin\w* von ab van vanaf debut desde inicio inicial fra fran od")
END = _any_of(r"""
    end ending ende end_(?:date|datum|time|zeit\w*) \w+ende to until till bis tot eind\w* fin final
    hasta he til slutt?\w*
""")
# These name the moment at which a meter was read, which closes an interval.
READ_AT = _any_of(r"horodate messzeitpunkt ablesezeit\w*")
ENDS_DECLARED = _any_of(r"""
    (?:interval|hour|period)_ending end_of_(?:the_|each_)?(?:interval|period) intervall?ende
    fin_(?:de_l|du|del|de)_(?:interval\w+|pas|period\w) einde_van_het_interval
""")
REVISED = _any_of(r"""
    revis\w+ updated? modified created inserted exported download\w* billing published erstellt
    geandert aktualisiert mise_a_jour gewijzigd actualiza\w+
""")
UTC = _any_of(r"utc gmt")
YEAR = _any_of(r"year yr jahr annee jaar ano")
MONTH = _any_of(r"month monat mois maand mes")
DAY = _any_of(r"day tag jour dag dia")
HOUR = _any_of(r"hours? hr he hora stunde heure uur")
MINUTE = _any_of(r"min minut\w+ minuut")
PERIOD = _any_of(r"periodo? periode interval\w* slot")
DURATION = _any_of(r"duration dauer duree duur duracion interval_length pas")
OFFSET = _any_of(r"tz time_zone offset zeitzone fuseau tijdzone zona_horaria")

# Meters, from the surest name to the weakest. A connection outlasts the device that meters it.
METER = (
    _any_of(r"""
        ean nmi mpan mprn cups esi_id prm pdl pod \w*zae?hlpunkt\w* metering_point messlokation malo
        marktlokation icp malepunkts? matpunkt\w* kayttopaikka\w* lc_lid lcl_id data_id unique_id
        entity_id usage_point service_point
    """),
    _any_of(r"meter(?:id|nummer|nr)? zae?hler(?:nummer|nr|id)? compteur contador medidor serial"),
    _any_of(r"""
        customer household house home site building dwelling consumer client cliente user account
        contrat contract contrato premises? property kunden?(?:nummer)? haushalt klant(?:nummer)?
        woning huishouden foyer logement hogar vivienda device sensor series item
    """),
    _any_of(r"id name"),
)
METER_FILLER = _any_of(r"id identifi\w+ number num no nr nummer numero n code name key ref de du")

# What is measured
MAINS = _any_of(r"mains aggregated? whole_(?:house|home)")
IMPORT = _any_of(r"""
    import\w* offtake delivered general_supply controlled_load \w*bezug afname levering
    geleverd soutir\w+ prelevement prelev[aio]\w* pobor pobran\w+ odber purchas\w+ bought buy
    achat achete\w* compra(?:da)? acquist\w+ inkoop ingekocht \w*bezogen\w* zukauf gekauft\w*
    from_(?:the_)?(?:grid|utility) grid_(?:consumption|usage|supplied) (?:vom|aus_dem)_netz
""")
GRID = _any_of(r"grid netz")
# These circuits have a register of their own, which the general one does not include.
CONTROLLED = _any_of(r"controlled cl\d? load_control dedicated_circuit")
SELF_USE = _any_of(
    r"self_(?:consum\w+|used?) direct_consum\w+ (?:eigen|direkt)_verbr\w+ auto_conso\w+"
)
BATTERY = _any_of(r"batter\w+ (?:dis)?charged")
TOTAL = _any_of(r"load main grid total totale? totaal gesamt\w* summe sum ae")
SUM = _any_of(r"(?:grand_)?totals? totale totaal gesamt summe sum somme all")
CONSUMPTION = _any_of(r"""
    consum\w+ usage used? demand[ae]? \w*verbrauch\w* \w*verbruik consomm\w+ conso last\w*gang
    \w*forbru[gk]\w* \w*forbrukning \w*kulutus zuzycie spotreba tarbimine
""")
VALUE = _any_of(r"""
    values? y energy energie energia power leistung puissance vermogen potencia volume quantity
    amount \w*wert valeur waarde valor menge net netto appliances state read
""")
EXPORT = _any_of(r"""
    export\w* inject\w+ \w*einspeis\w+ terug\w+ feed_in received returned ret surplus\w* to_grid
    vertid\w excedent\w* net_generation ue?berschuss\w* return \w*ruc?kspeis\w+ immess\w+
    immission\w injecao injetad\w oddan\w+ dodavka inmatning eksport\w* sold sell
    eingespeist\w* ins_netz to_the_grid
""")
GENERATION = _any_of(r"""
    generat(?:ion|ed) produc(?:tion|ed|tie|cion) \w*erzeugung produktion opwek\w* genera(?:cion|da)
    lieferung produzione prodotta produksjon tuotanto vyroba tootmine
""")
BEHIND_METER = _any_of(r"gross(?!\s(?:consum|us[ae]|load|demand)) solar\d? pv")
TARIFF = _any_of(r"""
    t[1-4] p[1-6] l[1-3] (?:tari\w+?|rate|phase|fase|register)_[1-6abc] (?<=mains\s)[1-3abc]
    (?:super_)?(?:off|on|mid)_peak peak shoulder day night ht nt \w+tarif tag nacht dag dal piek
    normaal laag hoog hp hc (?:heures_)?(?:pleines|creuses) jour nuit punta llano valle general
    (?:un)?controlled any_time low high normal
""")
REGISTER_TOTAL = _any_of(r"""
    cumul\w* kumul\w+ acumul\w+ \w*stand index lectura counter odometer (?:meter|register)_read\w*
    readings?
""")
SUBSTITUTE = _any_of(r"ersatzwert\w* substitute\w*")
FILLER = _any_of(r"""
    active? activa act wirk\w* real global electric\w* elektri\w+ strom stroom interval\w* hh half
    hour hourly daily mean avg average moyenne measured metered gemessene?r? actual estimated
    adjusted corrected raw natural profile supply tariff? rate meter
""")
COVERED_TIME = _any_of(r"""
    today yesterday (?:this|per|the|last|current)_(?:hour|day|interval|period) heute vandaag hoy
    aujourd_hui oggi
""")
PARTICLES = _any_of(r"in per of the de la en du")
DIRECTIONS = (EXPORT, GENERATION, IMPORT, CONSUMPTION)

# What is not the load
DERIVED = _any_of(r"""
    max\w* min minim\w+ peak_demand forecast\w* predict\w+ day_ahead prognose prevision
    \w*予[測想]\w* 供給力
""")
_FUELS = r"""
    (?:natural_|erd|aard|natur)?ga[sz](?:verbr[au]\w+|forbr\w+|zahler\w*|meter\w*)? plyn kaasu
    wa(?:t|ss)er(?:verbr[au]\w+)? eau agua acqua fernwarme fjernvarme district_heat\w*
"""
_VOLUMES = r"therms? [chm]cf (?<=\s)m_3 [ns]m3 smc ft3 cubic lit(?:er|re)s? gal(?:lons?)? [gm]j"
FUEL = _any_of(_FUELS)
VOLUME = _any_of(_VOLUMES)
NOT_ELECTRICITY = _any_of(rf"""
    {_FUELS} {_VOLUMES} reacti[vef]\w* blind\w* [km]?varh? [km]?vah? apparent\w* inducti\w+
    capaciti\w+
""")
ELECTRICITY = _any_of(r"electri\w+ elektri\w+ elec strom\w* stroom\w* power")
# These draw electricity, though they may be named after water or gas.
APPLIANCE = _any_of(r"""
    heat(?:er|ing) boiler pumps? furnace dryer stove oven hob cooker fan cooler softener hot warm
    chauffe kettle
""")
RATING = _any_of(r"capacity contracted contratad\w contrattuale souscrite subscribed limit")
MULTIPLIER = _any_of(r"multiplier multiplicador wandlerfaktor ct_ratio meter_constant")
NET = _any_of(r"nett?o? nette saldo balance")
OTHER_MEASUREMENT = _any_of(r"""
    temp\w* humid\w+ \w*feucht\w* wind\w* voltage volts? spannung tension spanning current intensity
    amps? frequency hz price preis prix prijs precio irradia\w+ pressure holiday weekday factor
""")
BOOKKEEPING = _any_of(r"""
    costs? charges? kosten betrag cout montant coste? importe bedrag \w*status qualit\w+ kwaliteit
    calidad flags? issues valid\w+ key post_code zip capacity notes? comments? descri\w+ estimated
    metodo \w*beschreibung omschrijving unnamed index_level
""")
NO_CONSUMPTION = _any_of(r"""
    no_consumption geen_verbruik kein_verbrauch (?:pas_de|aucune)_consommation sin_consumo
""")

# Columns that describe the values beside them
_DIRECTION_KEYS = r"direction flow \w*richtung richting sens sentido direzione retning riktning"
DIRECTION_KEY = _any_of(_DIRECTION_KEYS)
TARIFF_KEY = _any_of(r"tari\w+ rate tou band fascia")
REGISTER = _any_of(rf"""
    register channel kanal canal type category {_DIRECTION_KEYS} obis\w* variable appliance typ tipo
    telwerk zahlwerk commodity fuel sparte
""")
UNIT = _any_of(r"units? uom \w*einheit unite eenheid unidad")
