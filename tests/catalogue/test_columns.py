import pytest

from rvdask.catalogue.columns import match_columns
from rvdask.config import CatalogueSettings
from rvdask.errors import RvdaskError


def match(names, wanted, units=None, /, **settings):
    names = names.split()
    units = units or [""] * len(names)
    return match_columns("f", names, units, wanted.split(), CatalogueSettings(**settings))


def chosen(names, wanted, **settings):
    return " ".join(column.name for column in match(names, wanted, **settings)[0].values())


def test_the_archives_name_wins_and_the_choice_is_told():
    columns, notices = match("RV radial_velocity", "radial_velocity")
    assert columns["radial_velocity"].position == 1
    assert notices[0].startswith("radial_velocity is used for radial_velocity, not RV.")


def test_names_that_differ_only_by_case_are_kept_apart():
    assert chosen("B_rgeo rgeo b_rgeo", "r_lo_geo r_med_geo r_hi_geo") == "b_rgeo rgeo B_rgeo"
    assert chosen("rgeo B_rgeo", "r_lo_geo") == ""


def test_a_cone_searchs_dist_and_another_epochs_position_are_not_used():
    assert chosen("dist Dist RAJ2000 DEJ2000", "dist50 r_med_geo ra dec") == ""


@pytest.mark.parametrize(
    "names",
    [
        "GAIAEDR3_SOURCE_ID VHELIO_AVG VERR",
        "GaiaDR3 HRV e_HRV",
        "gaia_source_id rv rv_err",
        "dr3_source_id rv_galah e_rv_galah",
        "SOURCE_ID dr2_radial_velocity dr2_radial_velocity_error",
    ],
)
def test_surveys_names_for_ids_and_velocities(names):
    assert chosen(names, "source_id radial_velocity radial_velocity_error") == names


def test_a_velocity_is_never_given_another_velocitys_error():
    wanted = "radial_velocity radial_velocity_error"
    assert chosen("radial_velocity HRV e_HRV", wanted) == "radial_velocity"
    names = "radial_velocity radial_velocity_error HRV e_HRV"
    assert chosen(names, wanted, columns={"radial_velocity": "HRV"}) == "HRV e_HRV"


def test_a_link_tables_ids_do_not_stand_in_for_each_other():
    columns, _ = match("dr2_source_id dr3_source_id", "source_id dr2_source_id dr3_source_id")
    assert list(columns) == ["dr2_source_id", "dr3_source_id"]


def test_further_inputs_are_found_by_either_name():
    assert chosen("BP-RP phot_g_mean_mag FeH", "bp_rp Gmag feh") == "BP-RP phot_g_mean_mag FeH"


def test_settings_beat_the_usual_name_and_the_stated_unit():
    settings = {"columns": {"parallax": "mine"}, "units": {"parallax": "uas"}}
    column = match("parallax mine", "parallax", ["mas", "mas"], **settings)[0]["parallax"]
    assert (column.name, column.factor) == ("mine", pytest.approx(1e-3))


@pytest.mark.parametrize(
    ("role", "unit", "factor"),
    [
        ("pmra", "mas.yr**-1", 1),
        ("pmra", "Angular Velocity[mas/year]", 1),
        ("pmra", "arcsec / yr", 1000),
        ("ra", "Degrees", 1),
        ("ra_error", "deg", 3.6e6),
        ("radial_velocity", "KM/S", 1),
        ("radial_velocity", "m s-1", 1e-3),
        ("dist50", "pc", 1e-3),
        ("r_med_geo", "kpc", 1000),
    ],
)
def test_a_stated_unit_is_converted(role, unit, factor):
    assert match(role, role, [unit])[0][role].factor == pytest.approx(factor)


@pytest.mark.parametrize("unit", ["km/s", "furlongs", "[mas]/x"])
def test_a_unit_that_cannot_be_converted_is_refused(unit):
    with pytest.raises(RvdaskError, match=r"catalogue\.units\.parallax"):
        match("Plx", "parallax", [unit])
