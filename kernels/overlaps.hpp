// Sums over the points of a SparseBasis.
#pragma once

#include "sparse_basis.hpp"

// A block of overlaps has this many columns.
constexpr int BLOCK_COLUMNS = 4;
// The values on this many groups stay in the cache.
constexpr int CACHED_GROUPS = 64;
// The sums of this many functions with four lanes of columns fill the registers.
constexpr int ROWS_AT_ONCE = 3;
static_assert(std::max(BLOCK_COLUMNS, ROWS_AT_ONCE) - 1 <= SparseBasis::SPARE_ENTRIES);

// Where the rows of two sites begin, in a group that both reach.
struct Shared {
    const Lanes* left;
    const Lanes* right;
};

// Σ left_x right_y over those groups, for `ROWS` x and a block's y, from these on.
template <int ROWS>
void overlap_block(Index first_x, Index first_y, const Shared* shared, int n_shared,
                   Quad* block_x) {
    Lanes sum_xy[ROWS][BLOCK_COLUMNS] = {};
#pragma GCC unroll 2
    for (int s = 0; s < n_shared; s++) {
        Lanes left_x[ROWS];
        for (int x = 0; x < ROWS; x++) left_x[x] = shared[s].left[first_x + x];
        for (int y = 0; y < BLOCK_COLUMNS; y++) {
            const Lanes right = shared[s].right[first_y + y];
            for (int x = 0; x < ROWS; x++) sum_xy[x][y] += left_x[x] * right;
        }
    }
    for (int x = 0; x < ROWS; x++) block_x[first_x + x] = sums(sum_xy[x]);
}

inline void overlap_rows(int n_rows, Index first_y, const Shared* shared, int n_shared,
                         Quad* block_x) {
    int x = 0;
    for (; n_rows - x >= 3 && n_rows - x != 4; x += 3)
        overlap_block<3>(x, first_y, shared, n_shared, block_x);
    for (; n_rows - x >= 2; x += 2) overlap_block<2>(x, first_y, shared, n_shared, block_x);
    if (x < n_rows) overlap_block<1>(x, first_y, shared, n_shared, block_x);
}

// Add a part of a block to some rows, at the first `n_columns` of these places.
inline void add_block(const std::vector<float*>& row_x, const Index* place_y, int n_columns,
                      float part, const Quad* block_x) {
    bool is_run = n_columns == BLOCK_COLUMNS;
    for (int y = 1; y < n_columns; y++) is_run = is_run && place_y[y] == place_y[0] + y;
    for (size_t x = 0; x < row_x.size(); x++) {
        if (is_run) {
            Quad total;
            std::memcpy(&total, row_x[x] + place_y[0], sizeof total);
            total += part * block_x[x];
            std::memcpy(row_x[x] + place_y[0], &total, sizeof total);
        } else {
            for (int y = 0; y < n_columns; y++) row_x[x][place_y[y]] += part * block_x[x][y];
        }
    }
}

// Add a matrix H with H + Hᵀ = Σ_p f_μ wave_zp f_ν, at the functions' places.
inline void add_half(const SparseBasis& basis, Array<float> half_zMM, const Array<Index>& place_M,
                     const Array<float>& wave_zp) {
    require_shape(wave_zp, {ANY, basis.n_points});
    const Index n_waves = wave_zp.shape(0);
    require_shape(half_zMM, {n_waves, ANY, half_zMM.shape(1)});
    require_shape(place_M, {basis.n_functions()});
    const Index length = half_zMM.shape(1);
    require_below(place_M, length);
    const Index* place = place_M.data();
    float* half = half_zMM.mutable_data();
    const Index n_groups = basis.n_groups;
    const Buffer wave_zg = buffer(n_waves * n_groups);
    for (Index z = 0; z < n_waves; z++) {
        basis.gather(wave_zp.data() + z * basis.n_points, &wave_zg[z * n_groups]);
    }

    std::vector<int> groups;
    std::vector<Lanes> left;
    std::vector<float*> row_x;
    std::vector<Quad> block_x;
    Shared shared[CACHED_GROUPS + 1];
    const auto add_rows = [&](size_t a, Index first_g, Index last_g) {
        const int size = basis.sites[a].species->size;
        const int n_rows = n_waves * size;
        block_x.resize(n_rows);
        left.resize(std::max<size_t>(left.size(), CACHED_GROUPS * n_rows));
        groups.clear();
        Lanes* weighted = left.data();
        for (Index g = first_g; g < last_g; g++) {
            const int e = basis.entry_ag[a * n_groups + g];
            if (e < 0) continue;
            groups.push_back(g);
            for (Index z = 0; z < n_waves; z++) {
                for (int M = 0; M < size; M++)
                    *weighted++ = wave_zg[z * n_groups + g] * basis.value_e[e + M];
            }
        }
        row_x.clear();
        for (Index z = 0; z < n_waves; z++) {
            for (int M = basis.first_a[a]; M < basis.first_a[a + 1]; M++) {
                row_x.push_back(half + (z * length + place[M]) * length);
            }
        }

        for (size_t b = a; b < basis.sites.size(); b++) {
            const int* entry_g = &basis.entry_ag[b * n_groups];
            const Lanes* left_x = left.data();
            int n_shared = 0;
            for (int g : groups) {
                shared[n_shared] = {left_x, basis.value_e.get() + std::max(entry_g[g], 0)};
                n_shared += entry_g[g] >= 0;
                left_x += n_rows;
            }
            if (!n_shared) continue;
            const int first = basis.first_a[b];
            for (int N = first; N < basis.first_a[b + 1]; N += BLOCK_COLUMNS) {
                for (const float* row : row_x) __builtin_prefetch(row + place[N]);
                overlap_rows(n_rows, N - first, shared, n_shared, block_x.data());
                const int n_columns = std::min(BLOCK_COLUMNS, basis.first_a[b + 1] - N);
                add_block(row_x, place + N, n_columns, a == b ? 0.5f : 1.0f, block_x.data());
            }
        }
    };
    const Index n_pieces = ceil_div(n_groups, CACHED_GROUPS);
    for (Index piece = 0; piece < n_pieces; piece++) {
        for (size_t a = 0; a < basis.sites.size(); a++) {
            add_rows(a, piece * n_groups / n_pieces, (piece + 1) * n_groups / n_pieces);
        }
    }
}

// Σ_p f_μ χ_pw for `LANES` lanes of columns w from the `first`.
template <int LANES>
void overlap_columns(const SparseBasis& basis, const float* chi_pw, Index first, Index n_columns,
                     float* overlap_Mw) {
    std::vector<Lanes> total_Mw(basis.n_functions() * LANES);
    const Index rest = n_columns - first;
    for (Index g = 0; g < basis.n_groups; g++) {
        Lanes own_pw[WIDTH][LANES] = {};
        for (int p = 0; p < basis.lanes_in(g); p++) {
            const float* chi_w = chi_pw + basis.order[WIDTH * g + p] * n_columns + first;
            for (int w = 0; w < LANES; w++)
                own_pw[p][w] = load(chi_w + WIDTH * w, rest - WIDTH * w);
        }
        const Index stop = basis.start_g[g + 1];
        for (Index e = basis.start_g[g]; e < stop; e += ROWS_AT_ONCE) {
            const float* value_ep = floats(&basis.value_e[e]);
            Lanes sum_ew[ROWS_AT_ONCE][LANES] = {};
            for (int p = 0; p < WIDTH; p++) {
                for (int x = 0; x < ROWS_AT_ONCE; x++) {
                    for (int w = 0; w < LANES; w++)
                        sum_ew[x][w] += value_ep[WIDTH * x + p] * own_pw[p][w];
                }
            }
#pragma GCC unroll 3
            for (int x = 0; x < ROWS_AT_ONCE; x++) {
                if (e + x >= stop) break;
                Lanes* total_w = &total_Mw[basis.function_e[e + x] * LANES];
                for (int w = 0; w < LANES; w++) total_w[w] += sum_ew[x][w];
            }
        }
    }
    for (Index M = 0; M < basis.n_functions(); M++) {
        float* out_w = overlap_Mw + M * n_columns + first;
        for (int w = 0; w < LANES; w++)
            store(out_w + WIDTH * w, total_Mw[M * LANES + w], rest - WIDTH * w);
    }
}

// Σ_p f_μ χ_pw, as [μ, w].
inline Array<float> overlaps_with(const SparseBasis& basis, const Array<float>& chi_pw) {
    require_shape(chi_pw, {basis.n_points, ANY});
    const Index n_columns = chi_pw.shape(1);
    Array<float> overlap_Mw({basis.n_functions(), n_columns});
    for (Index first = 0; first < n_columns; first += 4 * WIDTH) {
        const auto some = n_columns - first > 3 * WIDTH ? overlap_columns<4> : overlap_columns<3>;
        some(basis, chi_pw.data(), first, n_columns, overlap_Mw.mutable_data());
    }
    return overlap_Mw;
}
