// Eight floats at once, by the vector extension of GCC and Clang.
#pragma once

#include <array>
#include <cstring>
#include <memory>

#include "arrays.hpp"

#ifdef __AVX__
#include <immintrin.h>
#endif

constexpr int WIDTH = 8;

using Lanes = float __attribute__((vector_size(4 * WIDTH)));
using IntLanes = int __attribute__((vector_size(4 * WIDTH)));
using Quad = float __attribute__((vector_size(16)));

// Unlike a std::vector, it is not zeroed.
using Buffer = std::unique_ptr<Lanes[]>;

inline Buffer buffer(Index count) { return Buffer(new Lanes[count]); }

inline Lanes load(const float* numbers) {
    Lanes lanes;
    std::memcpy(&lanes, numbers, sizeof lanes);
    return lanes;
}

// With zeros after the first `count`.
inline Lanes load(const float* numbers, Index count) {
    if (count >= WIDTH) return load(numbers);
    Lanes lanes = {};
    for (int lane = 0; lane < count; lane++) lanes[lane] = numbers[lane];
    return lanes;
}

inline void store(float* numbers, Lanes lanes, Index count = WIDTH) {
    if (count >= WIDTH) {
        std::memcpy(numbers, &lanes, sizeof lanes);
        return;
    }
    for (int lane = 0; lane < count; lane++) numbers[lane] = lanes[lane];
}

inline float* floats(Lanes* lanes) { return reinterpret_cast<float*>(lanes); }
inline const float* floats(const Lanes* lanes) { return reinterpret_cast<const float*>(lanes); }

inline float sum(Lanes a) {
    return ((a[0] + a[4]) + (a[1] + a[5])) + ((a[2] + a[6]) + (a[3] + a[7]));
}

// The sums of four in a row.
inline Quad sums(const Lanes* a) {
#ifdef __AVX__
    const __m256 halves = _mm256_hadd_ps(_mm256_hadd_ps(a[0], a[1]), _mm256_hadd_ps(a[2], a[3]));
    return _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1);
#else
    return Quad{sum(a[0]), sum(a[1]), sum(a[2]), sum(a[3])};
#endif
}

// The four numbers of the table's entry for each lane.
inline std::array<Lanes, 4> gathered(const Quad* table, IntLanes index) {
#ifdef __AVX__
    __m256 row_x[4];
    for (int x = 0; x < 4; x++) {
        const __m256 lower = _mm256_castps128_ps256(table[index[x]]);
        row_x[x] = _mm256_insertf128_ps(lower, table[index[x + 4]], 1);
    }
    const __m256 low[] = {_mm256_unpacklo_ps(row_x[0], row_x[1]),
                          _mm256_unpacklo_ps(row_x[2], row_x[3])};
    const __m256 high[] = {_mm256_unpackhi_ps(row_x[0], row_x[1]),
                           _mm256_unpackhi_ps(row_x[2], row_x[3])};
    constexpr int FIRST_TWO = _MM_SHUFFLE(1, 0, 1, 0);
    constexpr int LAST_TWO = _MM_SHUFFLE(3, 2, 3, 2);
    return {_mm256_shuffle_ps(low[0], low[1], FIRST_TWO),
            _mm256_shuffle_ps(low[0], low[1], LAST_TWO),
            _mm256_shuffle_ps(high[0], high[1], FIRST_TWO),
            _mm256_shuffle_ps(high[0], high[1], LAST_TWO)};
#else
    std::array<Lanes, 4> number_x;
    for (int x = 0; x < 4; x++) {
        for (int lane = 0; lane < WIDTH; lane++) number_x[x][lane] = table[index[lane]][x];
    }
    return number_x;
#endif
}

inline bool any(IntLanes holds) {
#ifdef __AVX__
    return _mm256_movemask_ps(reinterpret_cast<__m256>(holds));
#else
    int found = 0;
    for (int lane = 0; lane < WIDTH; lane++) found |= holds[lane];
    return found;
#endif
}

// Rounded down, and at most `last`.
inline IntLanes table_index(Lanes steps, int last) {
    const Lanes limit = Lanes{} + static_cast<float>(last);
    return __builtin_convertvector(steps < limit ? steps : limit, IntLanes);
}
