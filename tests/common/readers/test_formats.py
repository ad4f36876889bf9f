"""Green Button, NEM12 and the research sets."""

import zipfile

import pandas as pd
import pytest

from meterax.common import MeteraxError

MIDNIGHT = 1715572800  # 13 May 2024 in New York


def entry(kind, body, self, *related):
    links = f'<link rel="self" href="{self}"/><link rel="up" href="{self.rpartition("/")[0]}"/>'
    links += "".join(f'<link rel="related" href="{target}"/>' for target in related)
    return f"<entry>{links}<content><e:{kind}>{body}</e:{kind}></content></entry>\n"


def stream(number, values, point="P/007", duration=3600, first=0, **fields):
    kind = "".join(f"<e:{k}>{v}</e:{k}>" for k, v in ({"uom": 72} | fields).items())
    readings = "".join(
        f"<e:IntervalReading><e:timePeriod><e:duration>{duration}</e:duration>"
        f"<e:start>{MIDNIGHT + i * duration}</e:start></e:timePeriod>"
        f"<e:value>{value}</e:value></e:IntervalReading>\n"
        for i, value in enumerate(values, first)
    )
    reading = f"{point}/MeterReading/{number}"
    return [
        entry("IntervalBlock", readings, f"{reading}/IntervalBlock/1"),
        entry("MeterReading", "", reading, f"{reading}/IntervalBlock", f"Type/{number}"),
        entry("ReadingType", kind, f"Type/{number}"),
    ]


def feed(*streams):
    clock = "<e:dstOffset>3600</e:dstOffset><e:tzOffset>-18000</e:tzOffset>"
    entries = [entry("LocalTimeParameters", clock, "Time/1")]
    for point, service in (("P/007", 0), ("P/008", 0), ("P/gas", 1)):
        category = f"<e:ServiceCategory><e:kind>{service}</e:kind></e:ServiceCategory>"
        entries.append(entry("UsagePoint", category, point, f"{point}/MeterReading"))
    entries.append(entry("UsageSummary", "<e:value>99999</e:value><e:uom>72</e:uom>", "Sum/1"))
    # All blocks come before all types, so that only the links can pair them.
    entries += [one for kinds in zip(*streams, strict=True) for one in kinds]
    namespaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {namespaces}>{"".join(entries)}</feed>'


def test_green_button_follows_links_to_each_reading_type(load):
    result = load(
        feed(
            stream(1, [1_000_000, 3_000_000], powerOfTenMultiplier=-3, tou=1),
            stream(2, [2], first=2, powerOfTenMultiplier=3, tou=2),
            stream(3, [0, 0, 500], flowDirection=19),
            stream(4, [21, 22, 23], uom=6),
            stream(5, [7, 7, 7], point="P/gas"),
            stream(6, [4000], point="P/008"),
        )
    )
    assert result.kwh == {"load": [1, 3, 2], "export": [0, 0, 0.5]}
    assert (result.start, result.readings.meters) == ("2024-05-13T00:00:00-04:00", ("007", "008"))


def test_green_button_counts_energy_once(load):
    result = load(
        feed(
            stream(1, [1000, 3000, 2000]),
            stream(2, [6000], duration=86400),
            stream(3, [1000, 3000, 1500], flowDirection=4),
            stream(4, [1000, 3000, 2000], uom=38),
            stream(5, [1000, 3000, 2000]),
        )
    )
    assert result.kwh == {"load": [1, 3, 2]}


def test_green_button_running_totals(load):
    totals = stream(1, [9000, 10000, 13000, 15000], first=-1, accumulationBehaviour=1)
    result = load(feed(totals))
    assert (result.start, result.kwh["load"]) == ("2024-05-13T00:00:00-04:00", [1, 3, 2])


def test_green_button_damage(load):
    text = feed(stream(1, [1000, "x", 2000]))
    result = load(text)
    assert (result.kwh["load"], "line 8" in result.warnings) == ([1, None, 2], True)
    with pytest.raises(MeteraxError, match=r"cut or damaged on line \d+"):
        load(text[:-300])
    with pytest.raises(MeteraxError, match="--unit"):
        load(text.replace("<e:uom>72</e:uom>", ""))


def nem12(*records):
    return ["100,NEM12,202405140000,MDP,RETAILER", *records, "900"]


def details(suffix, unit="kWh", minutes=30, nmi="0123456789"):
    return f"200,{nmi},E1E2B1Q1,1,{suffix},N1,SERIAL,{unit},{minutes},"


def day(value, quality="A", date=20240513, count=48, updated=20240514000000):
    return f"300,{date},{f'{value},' * count}{quality},,,{updated},"


def test_nem12_streams(load):
    lines = nem12(
        details("E1"), day(1), details("E2", "Wh"), day(500), details("B1"), day(0.25),
        details("Q1", "kVArh"), day(9), details("E1", nmi="9876543210"), day(2),
    )  # fmt: skip
    result = load(lines)
    assert result.kwh == {"load": [1.5] * 48, "export": [0.25] * 48}
    assert result.readings.meters == ("0123456789", "9876543210")
    assert (result.start, result.warnings) == ("2024-05-13T00:00:00+10:00", "")
    assert load(lines, timezone="Australia/Adelaide").start == "2024-05-12T23:30:00+09:30"


def test_nem12_null_intervals_are_missing(load):
    lines = nem12(
        details("E1"), day(1, "V"), "400,1,2,A,,", "400,3,4,N,,", "400,5,48,S14,1,",
        day(0, "N", 20240514), day(2, date=20240515),
    )  # fmt: skip
    assert load(lines).kwh["load"] == [1, 1, None, None] + [1] * 44 + [None] * 48 + [2] * 48


def test_nem12_later_update_wins(load):
    lines = nem12(details("E1"), day(2, updated=20240601000000), day(1))
    assert load(lines).kwh["load"] == [2] * 48


def test_nem12_interval_length_changes(load):
    lines = nem12(details("E1"), day(3), details("E1", minutes=5), day(0.5, "A", 20240514, 288))
    assert load(lines).kwh["load"] == [3] * 96


def test_nem12_damage(load):
    result = load(nem12(details("E1"), day(1), day(1, date=20240514, count=47))[1:-1])
    assert result.kwh["load"] == [1] * 48
    assert "broken record, from line 3" in result.warnings and "no 900 record" in result.warnings
    with pytest.raises(MeteraxError, match="NEM13"):
        load(["100,NEM13,202405140000,MDP,RETAILER", "900"])


def test_uci_household(load):
    header = "Date;Time;Global_active_power;Global_reactive_power;Voltage;Sub_metering_1"
    rows = ["16/12/2006;17:24:00;6;0.4;234;10", "16/12/2006;17:25:00;?;?;?;"]
    result = load([header, *rows, "16/12/2006;17:26:00;3;0.4;234;20"])
    assert result.kwh == {"load": [0.1, None, 0.05], "sub_metering_1": [0.01, None, 0.02]}


def test_refit(load):
    rows = [f"2013-10-09 13:0{m}:00,{1381323600 + 60 * m},600,60,0" for m in range(2)]
    result = load(["Time,Unix,Aggregate,Appliance1,Issues", *rows])
    assert result.kwh == {"load": [0.01, 0.01], "appliance1": [0.001, 0.001]}
    assert not result.readings.covariates


def test_pecan_street(load):
    rows = [f"26,2018-06-01 17:{m}:00-05,1,,-2,6,121" for m in ("00", "15")]
    result = load(["dataid,local_15min,air1,car1,grid,solar,leg1v", *rows])
    assert result.kwh == {"load": [-0.5] * 2, "air1": [0.25] * 2, "solar": [1.5] * 2}
    assert (result.start, result.readings.meters) == ("2018-06-01T17:00:00-05:00", ("26",))


def test_ausgrid(load):
    slots = ",".join(f"{m // 60 % 24}:{m % 60:02}" for m in range(30, 1441, 30))
    rows = [
        f"1,3.78,2076,{category},{date}/07/2012,{f'{value},' * 48}"
        for date in (1, 2)
        for category, value in (("CL", 1), ("GC", 2), ("GG", 4))
    ]
    header = f"Customer,Generator Capacity,Postcode,Consumption Category,date,{slots},Row Quality"
    result = load(["Solar home data" + "," * 53, header, *rows])
    assert result.kwh == {"load": [3] * 96, "gross_generation": [4] * 96}
    assert result.start == "2012-07-01T00:00:00"


def test_a_file_for_each_channel(load, write, tmp_path):
    write("1 mains\n2 mains\n3 fridge\n", "house_1/labels.dat")
    for channel, watts in ((1, 1000), (2, 2000), (3, 500)):
        rows = [f"{1303099200 + 3600 * hour} {watts}.00" for hour in range(3)]
        write(rows, f"house_1/channel_{channel}.dat")
    result = load(tmp_path)
    assert (result.readings.meters, result.kwh) == (
        ("house_1",),
        {"load": [3] * 3, "fridge": [0.5] * 3},
    )


@pytest.mark.parametrize(
    ("streams", "load_kwh"),
    [
        ([([1000, -500], {"flowDirection": 4}), ([0, 2000], {"flowDirection": 19})], [1, 1.5]),
        ([([1000, 3500], {"flowDirection": 20}), ([0, 2000], {"flowDirection": 19})], [1, 1.5]),
        ([([1000, 9], {"flowDirection": 4}), ([2000], {"first": 1})], [1, 2]),
        ([([1000, 1000], {"phase": phase}) for phase in (128, 64, 32)], [3, 3]),
        ([([1000, 1000], {"phase": 128}), ([3000, 3000], {"phase": 224})], [3, 3]),
        ([([1000, 1000], {"consumptionTier": tier, "commodity": 26}) for tier in (1, 2)], [2, 2]),
        ([([7000, 8000, 8500], {"accumulationBehaviour": 13})], [1, 0.5]),
        (
            [([1000, 2000], {"accumulationBehaviour": 1, "first": i}) for i in (0, 2)],
            [1, 2, 1, 2],
        ),
    ],
)
def test_green_button_streams(load, streams, load_kwh):
    made = (stream(i, values, **fields) for i, (values, fields) in enumerate(streams))
    assert load(feed(*made)).kwh["load"] == load_kwh


def test_green_button_points_of_two_customers(load, write, tmp_path):
    for customer in (1, 2):
        text = feed(stream(1, [1000 * customer] * 2))
        write(text.replace("P/", f"RetailCustomer/{customer}/UsagePoint/"), f"{customer}.xml")
    assert load(tmp_path).readings.meters == ("1/007", "2/007")
    assert load(tmp_path / "2.xml").readings.meters == ("007",)


def test_nem12_estimates_and_updates_across_files(load, write, tmp_path):
    estimated = day(1, "V", 20240514), "400,1,24,A,,", "400,25,48,E52,,", day(9, "E52", 20240515)
    write(nem12(details("E1"), day(1), *estimated, details("F1"), day(7)), "old/a.csv")
    assert load(tmp_path / "old").kwh["load"] == [1] * 72
    assert "forward estimates" in load(tmp_path / "old").warnings
    later = day(2, updated=20240601000000), day(9, "E52", 20240514, updated=20240601000000)
    with zipfile.ZipFile(tmp_path / "new.zip", "w") as archive:
        archive.writestr("NEM12#1#MDP#RET.V01", "\n".join(nem12(details("E1"), *later)))
        archive.writestr("README", "Your data")
    assert load(tmp_path).kwh["load"] == [2] * 48 + [1] * 24


def test_eiep13a(load):
    registers = ("X", "UN,24", 1), ("X", "CN,19", 0.5), ("I", "EG,24", 0.25)
    spans = ("23:00:01", "13/05/2024 23:30:00"), ("23:30:01", "13/05/2024 24:00:00")
    lines = [
        f"DET,,0000000001XX000,000,,M1,{flow},{code},13/05/2024 {start},{end},RD,{kwh},"
        for flow, code, kwh in registers
        for start, end in spans
    ]
    result = load(["HDR,ICPCONS,1.1,AAAA,AAAA,CUST,20/05/2024,0,7,13/05/2024,13/05/2024", *lines])
    assert result.kwh == {"load": [1.5, 1.5], "export": [0.25, 0.25]}
    assert (result.start, result.readings.meters) == (
        "2024-05-13T23:00:00+12:00",
        ("0000000001XX000",),
    )
    assert "may be cut" in result.warnings
    standard = [line.replace("000,,M1", "000,NZST,M1").replace("/05/", "/01/") for line in lines]
    assert load(standard, timezone="Pacific/Auckland").start == "2024-01-14T00:00:00+13:00"


def mscons(*lines):
    head = ["UNB+UNOC:3+1:500+2:500+240514:0800+X", "UNH+1+MSCONS:D:04B:UN:2.4c", "LOC+172+DE01"]
    return "'\n".join([*head, *lines, "UNT+9+1", "UNZ+1+X", ""])


def curve(obis, *quantities):
    yield from ("LIN+1", f"PIA+5+{obis.replace(':', '?:')}:SRW")
    for hour, quantity in enumerate(quantities):
        yield f"QTY+{quantity}"
        yield from (f"DTM+{163 + i}:202405130{hour + i}00?+02:303" for i in (0, 1))


def test_mscons(load):
    text = mscons(
        *curve("1-1:1.29.0", "220:1.5", "20:0", "67:2:KWT"),
        *curve("1-1:2.29.0", "220:0.001:MWH", "187:5", "220:0"),
        *curve("1-1:5.29.0", "220:9:K3"),
        *curve("7-20:99.33.17", "220:9"),
    )
    assert load(text.replace(":KWT", "")).kwh == {"load": [1.5, None, 2], "export": [1, None, 0]}
    other_marks = "UNA|*,? ~" + text.replace("?+", "@").translate(str.maketrans("'+", "~*"))
    other_marks = other_marks.replace(":", "|").replace("?|", ":").replace("@", "+")
    result = load(other_marks.replace("1.5", "1,5").replace("|KWT", ""))
    assert (result.start, result.kwh["load"]) == ("2024-05-13T00:00:00+02:00", [1.5, None, 2])
    with pytest.raises(MeteraxError, match="no electricity"):
        load(mscons(*curve("7-20:99.33.17", "220:9")))


def test_mscons_with_one_start_and_a_step(load):
    dates = "DTM+163:202405130000?+01:303", "DTM+672:15:806", "LIN+1", "PIA+5+1-1?:1.5.0:SRW"
    result = load(mscons(*dates, "QTY+46:4", "QTY+46:8"))
    assert (result.start, result.kwh["load"]) == ("2024-05-13T00:00:00+01:00", [1, 2])


def det(day, kwh, code="7304,24", serial="M1", slots=range(48)):
    """EIEP13A's half hours of a day; without `slots`, one row for all of it."""
    midnight = pd.Timestamp(day)
    spans = [(30 * slot, 30) for slot in slots] or [(0, 1440)]
    stamps = (
        [midnight + pd.Timedelta(seconds=s) for s in (60 * start + 1, 60 * (start + length))]
        for start, length in spans
    )
    values = kwh if isinstance(kwh, list) else [kwh] * len(spans)
    return [
        f"DET,,0000000001XX000,000,,{serial},X,{code},{a:%d/%m/%Y %T},{b:%d/%m/%Y %T},RD,{x},"
        for (a, b), x in zip(stamps, values, strict=True)
    ]


def test_eiep13a_counts_half_hours_and_their_daily_registers_once(load):
    halves = [*det("2024-05-13", 0.5), *det("2024-05-14", 0.5)]

    def days(code, kwh, serial="M1", dates=(13, 14)):
        return [x for day in dates for x in det(f"2024-05-{day}", kwh, code, serial, ())]

    result = load([*halves, *days("UN,24", 20), *days("CN,19", 4), *det("2024-05-13", 9, "7306,")])
    assert (result.kwh, result.warnings) == ({"load": [0.5] * 96}, "")
    billed = [x.replace("7304", "UN") for x in halves] + days("D,16", 20) + days("N,8", 4)
    assert load(billed).kwh == {"load": [0.5] * 96}
    before = load([*days("UN,24", 20, "OLD", (11, 12)), *halves])
    assert before.kwh == {"load": [0.5] * 96} and "40 kWh" in before.warnings
    # Another meter's register is more load, which is known only by the day.
    assert load([*halves, *days("CN,19", 4, "M2")]).kwh == {"load": [28, 28]}


@pytest.mark.parametrize("interleaved", [False, True])
def test_eiep13a_sums_the_channels_of_one_serial(load, interleaved):
    slots = [*range(6), *range(4, 48)]  # The clocks go back.
    first, second = (det("2024-04-07", [x * i for i in range(50)], slots=slots) for x in (1, 10))
    rows = [x for pair in zip(first, second, strict=True) for x in pair]
    result = load(rows if interleaved else first + second, keep_spikes=True)
    assert result.kwh["load"] == [11 * i for i in range(50)]


def test_eiep13a_does_not_sum_repeated_or_corrected_rows(load):
    day = det("2024-05-13", 0.5)
    assert load(day + day).kwh["load"] == [0.5] * 48
    with pytest.raises(MeteraxError, match="--duplicates"):
        load(day + det("2024-05-13", 0.7, slots=[3]))


def test_german_mscons_in_utc_has_german_days(load):
    text = mscons(*curve("1-1:1.29.0", "220:1", "220:2")).replace("?+02", "?+00")
    assert load(text).start == "2024-05-13T02:00:00+02:00"
    elsewhere = text.replace("04B:UN:2.4c", "96A:UN").replace("DE01", "01")
    assert load(elsewhere).start == "2024-05-13T00:00:00+00:00"


def test_mscons_sums_obis_channels(load):
    ones = "220:1", "220:1"
    curves = (curve(code, *ones) for code in ("1-1:1.29.0", "1-1:1.29.1", "1-2:1.29.1"))
    assert load(mscons(*(x for one in curves for x in one))).kwh["load"] == [2, 2]
    result = load(mscons(*curve("1-1:1.29.0", *ones), *curve("1-2:1.8.0", "220:5", "220:9")))
    assert result.kwh["load"] == [1, 1] and "OBIS channel 2" in result.warnings


def test_green_button_default_quality_and_split_phase(load):
    projected = stream(2, [9000, 4000], first=2, defaultQuality=12)
    measured = "<e:ReadingQuality><e:quality>0</e:quality></e:ReadingQuality><e:value>4000"
    projected[0] = projected[0].replace("<e:value>4000", measured)
    assert load(feed(stream(1, [1000, 2000]), projected)).kwh["load"] == [1, 2, None, 4]
    legs = [stream(i, [1000, 2000], phase=phase) for i, phase in ((1, 528), (2, 272))]
    assert load(feed(*legs, stream(3, [2000, 4000], phase=784))).kwh["load"] == [2, 4]
