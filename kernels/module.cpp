// pmwf_mpi.common._kernels. Each kernel has a NumPy form too, and the tests check both.
#include "mixtures.hpp"
#include "operators.hpp"
#include "overlaps.hpp"
#include "pairs.hpp"
#include "rows.hpp"
#include "sphere.hpp"
#include "weights.hpp"

using namespace py::literals;

PYBIND11_MODULE(_kernels, module) {
    module.attr("VERSION") = 3;
    module.attr("LARGEST_DEGREE") = LARGEST_DEGREE;

    py::class_<Species, std::shared_ptr<Species>>(module, "Species")
        .def(py::init<std::vector<int>, double, const Array<float>&>());
    module.def("bounded_norms", bounded_norms);

    py::class_<SparseBasis>(module, "SparseBasis")
        .def(py::init(&tabulated))
        .def_property_readonly(
            "kept", [](const SparseBasis& b) { return copied(b.kept.data(), b.kept.size()); })
        .def_property_readonly("n_values", [](const SparseBasis& b) { return WIDTH * b.n_entries; })
        .def("sample", &SparseBasis::sample)
        .def("mixtures", mixtures)
        .def("rough_charges", rough_charges)
        .def("charges", charges)
        .def("overlaps_with", overlaps_with)
        .def("add_half", add_half, "half_zMM"_a.noconvert(), "place_M"_a, "wave_zp"_a);

    py::class_<ModelDensity>(module, "ModelDensity")
        .def(py::init<Shape, Bounds, Triple, std::array<Triple, 3>, double, double, double>())
        .def("raise_largest", &ModelDensity::raise, "largest_p"_a.noconvert())
        .def("counted", &ModelDensity::counted);

    module.def("summed_products", summed_products);
    module.def("times_harmonics", times_harmonics);
    module.def("pivots", pivots);

    module.def("combined_rows", combined_rows);
    module.def("add_rows", add_rows, "table_xb"_a.noconvert(), "rows"_a, "part_pb"_a);

    module.def("takes_length", InverseFft::takes);
    using Places = const Array<Index>&;
    py::class_<Sphere>(module, "Sphere")
        .def(py::init<std::array<Index, 3>, Places, Places, Places, Places, bool>())
        .def("lines", &Sphere::lines)
        .def("values", &Sphere::values);

    using Lists = std::vector<Array<Index>>;
    py::class_<Pairs>(module, "Pairs")
        .def(py::init<const Lists&, const Lists&, const Array<int32_t>&, Index, Index>())
        .def("series", &Pairs::series, "x_nj"_a, "sign"_a, "y_axr"_a, "first"_a, "last"_a)
        .def("add_products", &Pairs::add_products, "left_axr"_a, "right_axr"_a, "mirror"_a,
             "total_nj"_a.noconvert())
        .def("add_squares", &Pairs::add_squares, "left_axr"_a, "right_axr"_a, "bend_ax"_a,
             "total_nj"_a.noconvert());
}
