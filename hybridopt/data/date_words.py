"""The words in dates: English, German, Dutch, French and Spanish ones, in lower case."""

_MONTHS = (
    "jan january jän jänner januar januari janv janvier ene enero",
    "feb february febr februar februari fév févr février fev fevr fevrier febrero",
    "mar march mär märz maerz mrz mrt maart mars marzo",
    "apr april avr avril abr abril",
    "may mai mei mayo",
    "jun june juni juin junio",
    "jul july juli juil juill juillet julio",
    "aug august augustus aoû août aout ago agosto",
    "sep sept september septembre septiembre setiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre decembre dic diciembre",
)
MONTHS = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split()}
_WEEKDAYS = """
    monday tuesday wednesday thursday friday saturday sunday
    montag dienstag mittwoch donnerstag freitag samstag sonnabend sonntag
    maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
    lundi mardi mercredi jeudi vendredi samedi dimanche
    lunes martes miércoles miercoles jueves viernes sábado sabado domingo
"""
WEEKDAYS = frozenset(name[:length] for name in _WEEKDAYS.split() for length in (2, 3, 4, 5, None))
FILLERS = frozenset("st nd rd th er º of the at den um om le à de del a la las".split())

# Hours ahead of UTC. CST, IST and BST each stand for several zones, so they are not read.
OFFSETS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0.0),
    **dict.fromkeys(("CET", "MEZ", "WEST"), 1.0),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2.0),
    **{"EEST": 3.0, "SGT": 8.0, "JST": 9.0, "KST": 9.0, "AEST": 10.0, "AEDT": 11.0},
    **{"EDT": -4.0, "EST": -5.0, "CDT": -5.0, "MDT": -6.0, "MST": -7.0, "PDT": -7.0, "PST": -8.0},
}
